// The standard's whole set of condition waits, built on one primitive of the derived class:
//
//   bool wait_once(Lock&, const wait_limit&)    false if the limit ended the wait
#pragma once

#include <chrono>
#include <condition_variable>
#include <stop_token>
#include <utility>

#include <spinpark/detail/stop_request.hpp>
#include <spinpark/detail/tracing/annotations.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// A predicate may be annotated as requiring the lock, which Clang cannot see is held in here.
template <class Condition>
class condition_waits {
 public:
  template <class Lock>
  void wait(Lock& lock) {
    once(lock, {});
  }

  template <class Lock, class Predicate>
  void wait(Lock& lock, Predicate is_ready) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    while (!is_ready()) wait(lock);
  }

  template <class Lock, class Predicate>
  bool wait(Lock& lock, const std::stop_token& stop, Predicate is_ready) {
    return wait_until(lock, stop, std::chrono::steady_clock::time_point::max(),
                      std::move(is_ready));
  }

  template <class Lock, class Clock, class Duration>
  std::cv_status wait_until(Lock& lock, const std::chrono::time_point<Clock, Duration>& when) {
    // By the clock alone, as in libstdc++: taking the lock again may have used up the time.
    once(lock, {deadline_at(when)});
    return time_left(when) > 0 ? std::cv_status::no_timeout : std::cv_status::timeout;
  }

  template <class Lock, class Clock, class Duration, class Predicate>
  bool wait_until(Lock& lock, const std::chrono::time_point<Clock, Duration>& when,
                  Predicate is_ready) {
    return await(lock, no_stop(), when, is_ready);
  }

  template <class Lock, class Clock, class Duration, class Predicate>
  bool wait_until(Lock& lock, const std::stop_token& stop,
                  const std::chrono::time_point<Clock, Duration>& when, Predicate is_ready) {
    return await(lock, stop, when, is_ready);
  }

  template <class Lock, class Rep, class Period>
  std::cv_status wait_for(Lock& lock, const std::chrono::duration<Rep, Period>& delay) {
    return wait_until(lock, steady_time_after(delay));
  }

  template <class Lock, class Rep, class Period, class Predicate>
  bool wait_for(Lock& lock, const std::chrono::duration<Rep, Period>& delay, Predicate is_ready) {
    return wait_until(lock, steady_time_after(delay), std::move(is_ready));
  }

  template <class Lock, class Rep, class Period, class Predicate>
  bool wait_for(Lock& lock, const std::stop_token& stop,
                const std::chrono::duration<Rep, Period>& delay, Predicate is_ready) {
    return wait_until(lock, stop, steady_time_after(delay), std::move(is_ready));
  }

 private:
  template <class Lock, class Stop, class When, class Predicate>
  bool await(Lock& lock, const Stop& stop, const When& when,
             Predicate& is_ready) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    const auto wait_within = [&](const wait_limit& limit) { return once(lock, limit); };
    while (!is_ready()) {
      // Wakes can keep coming after the deadline, so it is checked whatever ended the wait.
      const bool woken = wait_unless_stopped(
          stop, deadline_at(when), [] {}, wait_within);
      if ((!woken && is_stopped(stop)) || time_left(when) == 0) {
        return static_cast<bool>(is_ready());
      }
    }
    return true;
  }

  template <class Lock>
  bool once(Lock& lock, const wait_limit& limit) {
    return static_cast<Condition&>(*this).wait_once(lock, limit);
  }
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
