#pragma once

#include <spinpark/version.hpp>

#include <chrono>
#include <stop_token>
#include <utility>

#include <spinpark/detail/deadline.hpp>

namespace spinpark::inline SPINPARK_ABI::sched {

// What may end a wait early: a time, a stop request, both or neither.
class limit {
 public:
  using time_point = std::chrono::steady_clock::time_point;

  limit() noexcept = default;
  limit(std::stop_token stop) noexcept : stop_(std::move(stop)) {}

  // The delay counts from now, so one limit can bound a series of calls.
  template <class Rep, class Period>
  limit(const std::chrono::duration<Rep, Period>& delay, std::stop_token stop = {})
      : time_(detail::steady_time_after(delay)), stop_(std::move(stop)) {}

  template <class Duration>
  limit(const std::chrono::time_point<std::chrono::steady_clock, Duration>& when,
        std::stop_token stop = {})
      : time_(std::chrono::nanoseconds(detail::deadline_at(when).time)), stop_(std::move(stop)) {}

  [[nodiscard]] time_point time() const noexcept { return time_; }
  [[nodiscard]] const std::stop_token& stop_token() const noexcept { return stop_; }

 private:
  time_point time_ = time_point::max();
  std::stop_token stop_;
};

}  // namespace spinpark::inline SPINPARK_ABI::sched
