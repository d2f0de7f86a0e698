// What the running fiber can do and ask. All of it also works on a plain thread.
#pragma once

#include <spinpark/version.hpp>

#include <cerrno>
#include <chrono>
#include <cstddef>
#include <optional>
#include <stop_token>

#include <spinpark/detail/deadline.hpp>
#include <spinpark/sched/detail/api.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Returns false if stopped.
SPINPARK_DETAIL_SCHED_API bool sleep(deadline until, const std::stop_token& stop) noexcept;
SPINPARK_DETAIL_SCHED_API int* errno_location() noexcept;

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers

// libc declares errno's address constant, so compilers keep it across calls, and a fiber that had
// moved would use its last worker's. This definition asks each time.
#undef errno
#define errno (*::spinpark::detail::fibers::errno_location())

namespace spinpark::inline SPINPARK_ABI::sched {

// Lets the other fibers that are ready on this worker run first.
SPINPARK_DETAIL_SCHED_API void yield() noexcept;

// The worker that the caller is on at this moment; empty on a plain thread.
SPINPARK_DETAIL_SCHED_API std::optional<std::size_t> current_worker() noexcept;

// Stopped by the fiber's handle, and by the scheduler's shutdown. Never stopped on a plain thread.
SPINPARK_DETAIL_SCHED_API std::stop_token get_stop_token();

// Each returns false if a stop request cut the sleep short.
template <class Rep, class Period>
bool sleep_for(const std::chrono::duration<Rep, Period>& delay, const std::stop_token& stop = {}) {
  return detail::fibers::sleep(detail::deadline_after(delay), stop);
}

template <class Clock, class Duration>
bool sleep_until(const std::chrono::time_point<Clock, Duration>& when,
                 const std::stop_token& stop = {}) {
  return !detail::attempt_until(
      when, [&](detail::deadline until) { return !detail::fibers::sleep(until, stop); });
}

}  // namespace spinpark::inline SPINPARK_ABI::sched
