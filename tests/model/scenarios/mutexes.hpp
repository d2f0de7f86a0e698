// The mutexes that scenarios run on, and a stand-in for a fiber scheduler.
#pragma once

#include <spinpark/detail/mutex/core.hpp>

#include "support.hpp"

namespace model {

using spinpark::fairness;

// Until a mutex has had its first sleeper, sleepers nap, and a nap would hide a lost wake-up. So
// most scenarios start after that.
enum class age { brand_new, has_had_a_sleeper };

inline void set_age(const engine::mutex_core& core, age wanted = age::has_had_a_sleeper) {
  if (wanted == age::brand_new) return;
  const_cast<engine::wait_queue&>(core.queue()).flags.store(engine::queue_flag::wake_promised);
}

// For scenarios that may try either. Naps double, so one may then be long.
inline age any_age() {
  if (any_below(2) == 0) return age::has_had_a_sleeper;
  allow_idling(10 * engine::second);
  return age::brand_new;
}

class core_mutex {
 public:
  explicit core_mutex(fairness order = fairness::bounded, age start = age::has_had_a_sleeper)
      : order_(order) {
    set_age(core, start);
  }

  // An idle lock holds no pointer and no reservation.
  ~core_mutex() {
    check(core.queue().is_empty() && core.queue().admits_newcomer(order_) && try_lock(),
          "the idle mutex is not as new");
    unlock();
  }

  void lock() { core.lock(order_); }
  bool try_lock() { return core.try_lock(order_); }
  void unlock() { core.unlock(); }

  bool lock_within(const engine::wait_limit& limit) { return core.lock_within(order_, limit); }

  engine::mutex_core core;

 private:
  fairness order_;
};

// While this lives, the threads whose bits are set in `mask` wait as fibers do.
class fibers {
 public:
  explicit fibers(unsigned mask) {
    mask_ = mask;
    engine::module_fiber_hook = &runtime;
  }
  ~fibers() { engine::module_fiber_hook = nullptr; }

 private:
  static void* current() noexcept {
    const bool is_fiber = ((mask_ >> this_thread()) & 1) != 0;
    return is_fiber ? reinterpret_cast<void*>(engine::thread_handle()) : nullptr;
  }
  static sleep_end park(const void* word, std::uint32_t (* /*read*/)(const void*),
                        std::uint32_t expected, engine::deadline until) noexcept {
    return futex_wait(word, expected, until.time, sleepers::fibers, site());
  }
  static int unpark(const void* word, int count) noexcept {
    return futex_wake(word, count, sleepers::fibers, site());
  }

  static constexpr engine::fiber_runtime runtime{current, park, unpark};
  static inline unsigned mask_ = 0;
};

}  // namespace model
