// When a wait ends: an absolute time on the monotonic or the real-time clock.
#pragma once

#include <chrono>
#include <type_traits>

#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

inline bool is_supported_clock(clockid_t clock) noexcept {
  return clock == CLOCK_REALTIME || clock == CLOCK_MONOTONIC;
}

// `time` is never negative, which the kernel would refuse, and saturates at end_of_time.
struct deadline {
  nanoseconds time = end_of_time;
  clockid_t clock = CLOCK_MONOTONIC;

  static constexpr bool is_valid(const timespec& when) noexcept {
    return when.tv_nsec >= 0 && when.tv_nsec < second;
  }

  static constexpr deadline at(const timespec& when, clockid_t on_clock) noexcept {
    if (when.tv_sec < 0) return {0, on_clock};
    if (when.tv_sec >= end_of_time / second) return {end_of_time, on_clock};
    return {when.tv_sec * second + when.tv_nsec, on_clock};
  }

  static deadline after(nanoseconds delay, clockid_t on_clock = CLOCK_MONOTONIC) noexcept {
    const nanoseconds start = now(on_clock);
    return {delay >= end_of_time - start ? end_of_time : start + delay, on_clock};
  }

  [[nodiscard]] constexpr bool is_never() const noexcept { return time == end_of_time; }
  [[nodiscard]] bool has_passed() const noexcept { return !is_never() && now(clock) >= time; }

  // This deadline or `delay` from now, whichever comes first.
  [[nodiscard]] deadline within(nanoseconds delay) const noexcept {
    return delay == end_of_time ? *this : within(delay, now());
  }

  // The same, given a reading of the monotonic clock. A short delay is kept on that clock, or
  // setting the time back would stretch it. A long one is not, or it would outlast this deadline
  // when the time is set forward.
  [[nodiscard]] deadline within(nanoseconds delay, nanoseconds steady_now) const noexcept {
    constexpr nanoseconds short_delay = 50 * millisecond;
    const nanoseconds start = clock == CLOCK_MONOTONIC ? steady_now : now(clock);
    if (delay >= time - start) return *this;
    return delay <= short_delay ? deadline{steady_now + delay} : deadline{start + delay, clock};
  }
};

// Holds any duration without overflow, and any 64-bit count of nanoseconds exactly.
using wide_nanoseconds = std::chrono::duration<long double, std::nano>;

// Rounds up, so that no wait ends early.
constexpr nanoseconds saturate(wide_nanoseconds span) noexcept {
  const long double count = span.count();
  if (!(count > 0)) return 0;
  if (count >= static_cast<long double>(end_of_time)) return end_of_time;
  const auto whole = static_cast<nanoseconds>(count);
  return static_cast<long double>(whole) < count ? whole + 1 : whole;
}

template <class Rep, class Period>
deadline deadline_after(const std::chrono::duration<Rep, Period>& delay) {
  return deadline::after(saturate(delay));
}

// steady_clock::now() + delay, without overflow.
template <class Rep, class Period>
std::chrono::steady_clock::time_point steady_time_after(
    const std::chrono::duration<Rep, Period>& delay) {
  return std::chrono::steady_clock::time_point(
      std::chrono::nanoseconds(deadline_after(delay).time));
}

template <class Clock, class Duration>
nanoseconds time_left(const std::chrono::time_point<Clock, Duration>& when) {
  return saturate(wide_nanoseconds(when.time_since_epoch()) -
                  wide_nanoseconds(Clock::now().time_since_epoch()));
}

// Exact for the two clocks that the kernel can wait on. For any other it is an estimate, so ask
// time_left() when it passes.
template <class Clock, class Duration>
deadline deadline_at(const std::chrono::time_point<Clock, Duration>& when) {
  if constexpr (std::is_same_v<Clock, std::chrono::steady_clock>) {
    return {saturate(when.time_since_epoch()), CLOCK_MONOTONIC};
  } else if constexpr (std::is_same_v<Clock, std::chrono::system_clock>) {
    return {saturate(when.time_since_epoch()), CLOCK_REALTIME};
  } else {
    return deadline::after(time_left(when));
  }
}

// Calls `attempt(deadline)` until it succeeds or `when` has come by its own clock.
template <class Clock, class Duration, class Attempt>
bool attempt_until(const std::chrono::time_point<Clock, Duration>& when, Attempt attempt) {
  while (!attempt(deadline_at(when))) {
    if (time_left(when) == 0) return false;
  }
  return true;
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
