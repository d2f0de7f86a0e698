// The fiber scheduler: as a stage for other scenes, and its own types.
#include "fiber_stage.hpp"

#ifdef SOAK_HAS_FIBERS
#include <spinpark/sched.hpp>

#include "condition_scene.hpp"

namespace soak {
namespace {

namespace sched = spinpark::sched;

class scheduler_stage : public fiber_stage {
 public:
  scheduler_stage(std::size_t workers, sched::io_backend backend)
      : pool_(workers, {.backend = backend}) {}

  void start(actor& player, std::function<void()> part) override {
    player.rest = [](std::chrono::nanoseconds length) {
      if (length < std::chrono::microseconds(50)) return sched::yield();
      sched::sleep_for(length);
    };
    fibers_.push_back(pool_.spawn(std::move(part)));
  }

  void join_all() override {
    for (sched::fiber<void>& each : fibers_) each.join();
    fibers_.clear();
  }

 private:
  sched::scheduler pool_;
  std::vector<sched::fiber<void>> fibers_;
};

class channel_scene : public scene {
 public:
  explicit channel_scene(scene_setting& setting)
      : channel_(setting.choices.pick<std::size_t>({1, 2, 16})), actors_(setting.actors) {
    show(channel_);
  }

  void step(actor& self, int /*number*/) override {
    if (self.one_in(4)) self.stop_another(/*sees_it_end=*/true);
    if (produces(self)) {
      const std::uint64_t value = self.next();
      balance_.fetch_add(value, relaxed);
      persist(self, [&](const sched::limit& within) { return channel_.push(value, within); });
    }
    if (!consumes(self, actors_)) return;
    persist(self, [&](const sched::limit& within) {
      const std::optional<std::uint64_t> value = channel_.pop(within);
      balance_.fetch_sub(value.value_or(0), relaxed);
      return value.has_value();
    });
  }

  void check_idle() override {
    require(channel_.size() == 0 && balance_.load(relaxed) == 0, "a value was lost or repeated");
  }

 private:
  template <class Attempt>
  static void persist(actor& self, Attempt attempt) {
    if (self.one_in(3) && self.within_time(attempt)) return;
    if (self.one_in(3) && self.unless_stopped(attempt)) return;
    require(attempt({}), "an open channel refused");
  }

  sched::channel<std::uint64_t> channel_;
  const int actors_;
  std::atomic<std::uint64_t> balance_{0};
};

// Fibers on a scheduler of the scene's own, which end by themselves or when they are stopped.
class spawn_scene : public scene {
 public:
  explicit spawn_scene(scene_setting& setting) : pool_(setting.choices.pick<std::size_t>({1, 3})) {}

  void step(actor& self, int /*number*/) override {
    const bool must_be_stopped = self.one_in(3);
    const std::chrono::microseconds length =
        must_be_stopped ? std::chrono::hours(1) : self.patience();
    auto child = pool_.spawn([this, length](const std::stop_token& stop) {
      const bool slept = sched::sleep_for(length, stop);
      running_.fetch_sub(1, relaxed);
      return slept;
    });
    running_.fetch_add(1, relaxed);
    if (self.one_in(2)) self.within_time([&](auto delay) { return child.wait(delay); });
    if (must_be_stopped) child.request_stop();
    require(child.join() != must_be_stopped, "a sleep ended in the wrong way");
  }

  void check_idle() override { require(running_.load(relaxed) == 0, "a joined fiber is running"); }

 private:
  std::atomic<int> running_{0};
  sched::scheduler pool_;
};

}  // namespace

std::unique_ptr<fiber_stage> fiber_stage::open(int workers, bool uses_epoll) {
  return std::make_unique<scheduler_stage>(
      workers, uses_epoll ? sched::io_backend::epoll : sched::io_backend::automatic);
}

std::vector<scene_type> fiber_scenes() {
  using namespace trait;
  return {entry<channel_scene>("channel", fibers | naps),
          entry<spawn_scene>("spawn and join", fibers | naps)};
}

}  // namespace soak

#else

namespace soak {

std::unique_ptr<fiber_stage> fiber_stage::open(int /*workers*/, bool /*uses_epoll*/) { return {}; }
std::vector<scene_type> fiber_scenes() { return {}; }

}  // namespace soak

#endif
