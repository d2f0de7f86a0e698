// The timed and cancellable ways to lock, built on two primitives of the derived class:
//
//   bool lock_within(const wait_limit&)
//   void stir()                            disturbs the word that a stopped waiter may sleep on
#pragma once

#include <chrono>
#include <stop_token>

#include <spinpark/detail/stop_request.hpp>
#include <spinpark/detail/tracing/annotations.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

template <class Mutex>
class SPINPARK_CAPABILITY("mutex") timed_locking {
 public:
  template <class Rep, class Period, class Stop = no_stop>
  bool try_lock_for(const std::chrono::duration<Rep, Period>& delay, const Stop& stop = {})
      SPINPARK_TRY_ACQUIRE(true) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    return try_lock_until(steady_time_after(delay), stop);
  }

  template <class Clock, class Duration, class Stop = no_stop>
  bool try_lock_until(const std::chrono::time_point<Clock, Duration>& when, const Stop& stop = {})
      SPINPARK_TRY_ACQUIRE(true) {
    auto& self = static_cast<Mutex&>(*this);
    return wait_unless_stopped(
        stop, when, [&] { self.stir(); },
        [&](const wait_limit& limit) { return self.lock_within(limit); });
  }

  // Returns false, without the lock, once a stop is requested.
  [[nodiscard]] bool lock(const std::stop_token& stop)
      SPINPARK_TRY_ACQUIRE(true) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    return try_lock_until(std::chrono::steady_clock::time_point::max(), stop);
  }
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
