// How a spin lock passes the time: it pauses for a while, then yields between looks, so that the
// thread it waits for can have its CPU. With one usable CPU it yields from the start.
#pragma once

#include <algorithm>
#include <cstdint>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/process.hpp>
#include <spinpark/detail/tracing/recording.hpp>
#include <spinpark/detail/waiter.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

inline void yield_in_spin() noexcept {
  tell_recorder([](const recorder_v1& told) { told.will_yield(); });
  give_way();
}

// Looks after every pause.
class steady_spin {
 public:
  void wait() noexcept {
    if (pauses_left_ == 0) return yield_in_spin();
    --pauses_left_;
    pause_cpu();
  }

 private:
  // Several hand-offs between running threads, and about one context switch.
  static constexpr unsigned pause_limit = 64;

  unsigned pauses_left_ = may_spin() ? pause_limit : 0;
};

// Stays away for a random number of pauses, up to a limit that doubles. At the last limit it yields
// as well.
template <unsigned FirstLimit, unsigned LastLimit>
class backoff_spin {
 public:
  void wait() noexcept {
    if (!may_spin()) return yield_in_spin();
    random_ = random_ * 6364136223846793005U + 1442695040888963407U;
    for (auto pauses = 1 + ((random_ >> 32) * limit_ >> 32); pauses > 0; --pauses) pause_cpu();
    if (limit_ == LastLimit) yield_in_spin();
    limit_ = std::min(2 * limit_, LastLimit);
  }

 private:
  unsigned limit_ = FirstLimit;
  std::uint64_t random_ = waiter::current().id();  // Differs between rivals, to part them.
};

template <class Condition>
void spin_until(Condition is_met) noexcept {
  for (steady_spin spin; !is_met();) spin.wait();
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
