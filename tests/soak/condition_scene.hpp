// Conditions, used in two ways: a small buffer between producers and consumers, in which each
// change is announced by a single signal, and meetings that end with a broadcast.
#pragma once

#include <condition_variable>
#include <mutex>

#include "lock_scenes.hpp"

namespace soak {

// Even actors produce and odd ones consume. One without a partner does both.
inline bool produces(const actor& self) { return self.index % 2 == 0; }
inline bool consumes(const actor& self, int actors) {
  return !produces(self) || self.index == actors - 1;
}

template <class Lock, class Condition>
class condition_scene : public scene {
 public:
  explicit condition_scene(scene_setting& setting)
      : lock_(make_lock<Lock>(setting.choices)),
        not_full_(make_condition(setting.choices)),
        not_empty_(make_condition(setting.choices)),
        actors_(setting.actors),
        capacity_(setting.choices.pick({1, 2, 16})),
        meets_(setting.choices.one_in(4)),
        timed_rate_(actors_ > 64 ? 0 : setting.choices.pick({0, 2, 8})) {
    show(lock_, not_full_, not_empty_);
  }

  void step(actor& self, int /*number*/) override {
    if (meets_) return meet(self);
    if (produces(self)) change(self, +1, not_full_, not_empty_);
    if (consumes(self, actors_)) change(self, -1, not_empty_, not_full_);
  }

  void check_idle() override {
    data_.check();
    require(items_ == 0 && arrived_ == 0, "the buffer or the meeting is not empty");
    require_free(lock_);
  }

 private:
  using hold = std::unique_lock<Lock>;
  static constexpr bool belongs_to_lock = std::is_constructible_v<Condition, Lock&>;

  Condition make_condition(random& choices) {
    if constexpr (belongs_to_lock) {
      return Condition(lock_);
    } else {
      return make_lock<Condition>(choices);
    }
  }

  template <class IsReady>
  void await(actor& self, hold& held, Condition& changed, IsReady is_ready) {
    if constexpr (requires { changed.wait(held, std::stop_token(), is_ready); }) {
      if (self.one_in(4)) {
        self.unless_stopped([&](const auto& stop) { return changed.wait(held, stop, is_ready); });
      }
    }
    while (!is_ready()) {
      if (self.one_in(timed_rate_)) {
        self.within_time([&](auto delay) {
          return changed.wait_for(held, delay) == std::cv_status::no_timeout;
        });
      } else {
        changed.wait(held);
      }
    }
    data_.write(self);
  }

  void change(actor& self, int amount, Condition& awaited, Condition& caused) {
    // A waiter that is cancelled must pass on any signal that it was given.
    if constexpr (requires { Condition::cancel_a_waiter; }) {
      if (self.cancels && self.one_in(4)) {
        Condition::cancel_a_waiter(self, lock_, caused, data_);
      }
    }
    if (self.one_in(4)) self.stop_another(/*sees_it_end=*/false);
    hold held(lock_);
    await(self, held, awaited,
          [&] { return items_ + amount >= 0 && items_ + amount <= capacity_; });
    items_ += amount;
    if (!belongs_to_lock && self.one_in(2)) held.unlock();
    caused.notify_one();
  }

  void meet(actor& self) {
    hold held(lock_);
    progress.fetch_add(1, relaxed);
    const std::uint64_t meeting = meetings_;
    if (++arrived_ < actors_) {
      return await(self, held, not_empty_, [&] { return meetings_ != meeting; });
    }
    arrived_ = 0;
    ++meetings_;
    if (!belongs_to_lock && self.one_in(2)) held.unlock();
    not_empty_.notify_all();
  }

  Lock lock_;
  Condition not_full_;
  Condition not_empty_;
  const int actors_;
  const int capacity_;
  const bool meets_;
  const int timed_rate_;
  witness data_;
  int items_ = 0;
  int arrived_ = 0;
  std::uint64_t meetings_ = 0;
};

}  // namespace soak
