// The types of <spinpark/spinpark.hpp>.
#include <optional>

#include <spinpark/spinpark.hpp>

#include "condition_scene.hpp"

namespace soak {
namespace {

using spinpark::fairness;

// A synchronizer with the rules of a reader-writer lock, behind the standard's names.
class custom_lock {
  struct rules {
    static spinpark::acquire_step try_acquire(spinpark::request asked) {
      return asked.state == 0 ? spinpark::acquire_step(-1) : std::nullopt;
    }
    static spinpark::release_step try_release(spinpark::request /*asked*/) { return {0}; }
    static spinpark::acquire_step try_acquire_shared(spinpark::request asked) {
      return asked.state >= 0 ? spinpark::acquire_step(asked.state + 1) : std::nullopt;
    }
    static spinpark::release_step try_release_shared(spinpark::request asked) {
      return {asked.state - 1, asked.state == 1};
    }
  };
  using delay = std::chrono::microseconds;

 public:
  class condition {
   public:
    explicit condition(custom_lock& lock) : inner_(lock.inner_) {}

    template <class... Arguments>
    auto wait(std::unique_lock<custom_lock>& /*held*/, const Arguments&... arguments) {
      return inner_.wait(arguments...);
    }
    std::cv_status wait_for(std::unique_lock<custom_lock>& /*held*/, delay most) {
      return inner_.wait_for(most);
    }
    void notify_one() { inner_.notify_one(); }
    void notify_all() { inner_.notify_all(); }

   private:
    spinpark::synchronizer<rules>::condition inner_;
  };

  custom_lock() = default;
  explicit custom_lock(random& choices)
      : inner_(0, choices.pick({fairness::barging, fairness::bounded, fairness::fifo})) {}

  void lock() { inner_.acquire(); }
  bool lock(const std::stop_token& stop) { return inner_.acquire(1, stop); }
  bool try_lock() { return inner_.try_acquire(); }
  bool try_lock_for(delay most) { return inner_.try_acquire_for(most); }
  bool try_lock_until(std::chrono::system_clock::time_point end) {
    return inner_.try_acquire_until(end);
  }
  void unlock() {
    // Inspection walks the queue while it changes, and must end all the same.
    require(inner_.is_held_by_caller() && inner_.queue_length() < 1'000'000, "a wrong owner");
    inner_.release();
  }

  void lock_shared() { inner_.acquire_shared(); }
  bool try_lock_shared() { return inner_.try_acquire_shared(); }
  bool try_lock_shared_for(delay most) { return inner_.try_acquire_shared_for(most); }
  void unlock_shared() { inner_.release_shared(); }

 private:
  spinpark::synchronizer<rules> inner_;
};

// The buffer of condition_scene, with predicates in place of signals.
class guarded_scene : public scene {
 public:
  explicit guarded_scene(scene_setting& setting)
      : actors_(setting.actors), capacity_(setting.choices.pick({1, 2, 16})) {
    show(items_);
  }

  void step(actor& self, int /*number*/) override {
    if (produces(self)) change(self, +1);
    if (consumes(self, actors_)) change(self, -1);
  }

  void check_idle() override {
    data_.check();
    require(items_.with_lock([](int items) { return items == 0; }), "the buffer is not empty");
  }

 private:
  void change(actor& self, int amount) {
    const auto fits = [&](int items) { return items + amount >= 0 && items + amount <= capacity_; };
    const auto apply = [&](const spinpark::guarded<int>::locked& items) {
      require(fits(*items), "a wait ended with its predicate false");
      data_.write(self);
      *items += amount;
    };
    const auto apply_if_held = [&](const auto& items) {
      if (items) apply(*items);
      return items.has_value();
    };
    const auto timed = [&](auto delay) { return apply_if_held(items_.lock_when_for(fits, delay)); };
    const auto stoppable = [&](const auto& stop) {
      return apply_if_held(items_.lock_when(fits, stop));
    };
    if (self.one_in(4)) self.stop_another(/*sees_it_end=*/true);
    if (self.one_in(3) && self.within_time(timed)) return;
    if (self.one_in(3) && self.unless_stopped(stoppable)) return;
    apply(items_.lock_when(fits));
  }

  spinpark::guarded<int> items_;
  witness data_;
  const int actors_;
  const int capacity_;
};

// With permits to begin with, actors borrow them. With none, producers give them to consumers.
class semaphore_scene : public scene {
 public:
  explicit semaphore_scene(scene_setting& setting)
      : actors_(setting.actors), permits_(setting.choices.pick({0, 1, 3})), semaphore_(permits_) {
    show(semaphore_);
  }

  void step(actor& self, int /*number*/) override {
    if (self.one_in(4)) self.stop_another(/*sees_it_end=*/true);
    if (permits_ == 0) {
      if (produces(self)) give();
      if (consumes(self, actors_)) take(self);
      return;
    }
    take(self);
    if (permits_ == 1) data_.write(self);
    self.dawdle();
    give();
  }

  void check_idle() override {
    int left = 0;
    while (semaphore_.try_acquire()) ++left;
    require(left == permits_, "permits were lost or made");
    semaphore_.release(left);
    data_.check();
  }

 private:
  void give() {
    lent_.fetch_sub(1, relaxed);
    semaphore_.release();
  }

  void take(actor& self) {
    const auto timed = [&](auto delay) { return semaphore_.try_acquire_for(delay); };
    const auto stoppable = [&](const auto& stop) { return semaphore_.acquire(stop); };
    const int form = self.below(5);
    const bool taken = (form == 0 && semaphore_.try_acquire()) ||
                       (form == 1 && self.within_time(timed)) ||
                       (form == 2 && self.unless_stopped(stoppable));
    if (!taken) semaphore_.acquire();
    require(lent_.fetch_add(1, relaxed) < permits_, "a permit was taken that nobody gave");
  }

  const int actors_;
  const int permits_;
  spinpark::counting_semaphore<> semaphore_;
  std::atomic<int> lent_{0};
  witness data_;
};

// Each step passes a new latch, then a barrier. Both must publish the marks made before them.
class gate_scene : public scene {
 public:
  explicit gate_scene(scene_setting& setting)
      : actors_(setting.actors),
        marks_(static_cast<std::size_t>(actors_)),
        barrier_(actors_, end_of_phase{this}) {
    latch_.emplace(actors_);
    show(barrier_);
  }

  void step(actor& self, int /*number*/) override {
    const int phase = phase_;
    marks_[static_cast<std::size_t>(self.index)] = phase + 1;
    if (self.one_in(4)) self.stop_another(/*sees_it_end=*/true);
    pass_latch(self);
    require(marks_[static_cast<std::size_t>(self.below(actors_))] == phase + 1,
            "a latch opened early");
    self.dawdle();
    if (self.one_in(2)) {
      barrier_.arrive_and_wait();
    } else {
      auto arrival = barrier_.arrive();
      self.dawdle();
      barrier_.wait(std::move(arrival));  // NOLINT(performance-move-const-arg): wait() needs it.
    }
    require(phase_ == phase + 1, "a barrier opened early");
  }

  void check_idle() override { require(!latch_->try_wait(), "a new latch is open"); }

 private:
  struct end_of_phase {
    void operator()() const noexcept {
      ++host->phase_;
      host->latch_.emplace(host->actors_);
    }
    gate_scene* host;
  };

  void pass_latch(actor& self) {
    const int form = self.below(4);
    if (form == 0) return latch_->arrive_and_wait();
    latch_->count_down();
    if (form == 1 && self.within_time([&](auto delay) { return latch_->wait_for(delay); })) return;
    if (form == 2 && self.unless_stopped([&](const auto& stop) { return latch_->wait(stop); })) {
      return;
    }
    latch_->wait();
  }

  const int actors_;
  int phase_ = 0;
  std::vector<int> marks_;
  std::optional<spinpark::latch> latch_;
  spinpark::barrier<end_of_phase> barrier_;
};

}  // namespace

std::vector<scene_type> linked_scenes() {
  using namespace spinpark;
  using namespace trait;
  return {
      entry<exclusive_scene<mutex>>("mutex", fibers | naps | forks),
      entry<exclusive_scene<timed_mutex>>("timed_mutex", fibers | naps | forks),
      entry<exclusive_scene<fair_mutex>>("fair_mutex", fibers | naps | forks),
      entry<exclusive_scene<recursive_timed_mutex, true>>("recursive_timed_mutex",
                                                          fibers | naps | forks),
      entry<exclusive_scene<monitor>>("monitor", fibers | naps),
      entry<guarded_scene>("guarded", fibers | naps),
      entry<shared_scene<shared_mutex>>("shared_mutex", fibers),
      entry<shared_scene<shared_timed_mutex>>("shared_timed_mutex", fibers),
      entry<shared_scene<custom_lock>>("synchronizer", fibers | forks),
      entry<condition_scene<mutex, condition_variable>>("condition_variable", fibers | naps),
      entry<condition_scene<fair_mutex, condition_variable_any>>("condition_variable_any",
                                                                 fibers | naps),
      entry<condition_scene<custom_lock, custom_lock::condition>>("synchronizer condition", fibers),
      entry<semaphore_scene>("semaphore", fibers),
      entry<gate_scene>("latch and barrier", fibers),
      entry<lifetime_scene<timed_mutex>>("freed timed_mutex", fibers | naps),
      entry<lifetime_scene<shared_timed_mutex>>("freed shared_timed_mutex", fibers),
      entry<lifetime_scene<custom_lock>>("freed synchronizer", fibers),
      entry<lifetime_scene<composite_lock>>("freed composite_lock", spins),
      entry<exclusive_scene<tas_lock>>("tas_lock", spins),
      entry<exclusive_scene<ttas_lock>>("ttas_lock", spins),
      entry<exclusive_scene<backoff_lock>>("backoff_lock", spins),
      entry<exclusive_scene<ticket_lock>>("ticket_lock", spins),
      entry<exclusive_scene<array_lock<4>>>("array_lock", spins),
      entry<exclusive_scene<clh_lock>>("clh_lock", spins),
      entry<exclusive_scene<mcs_lock>>("mcs_lock", spins),
      entry<exclusive_scene<clh_timeout_lock>>("clh_timeout_lock", spins),
      entry<exclusive_scene<composite_lock>>("composite_lock", spins),
  };
}

}  // namespace soak
