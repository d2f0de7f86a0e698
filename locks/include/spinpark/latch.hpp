#pragma once

#include <spinpark/version.hpp>

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <limits>
#include <stop_token>

#include <spinpark/detail/synchronizer/gate.hpp>
#include <spinpark/detail/tracing/annotations.hpp>

namespace spinpark::inline SPINPARK_ABI {

// In place of std::latch, with timed and cancellable waits besides.
class latch {
 public:
  static constexpr std::ptrdiff_t max() noexcept { return std::numeric_limits<state_type>::max(); }

  constexpr explicit latch(std::ptrdiff_t expected) noexcept
      : core_(static_cast<state_type>(expected), expected) {
    if (expected < 0 || expected > max()) {
      detail::abort_on_misuse([] { return true; }, "a latch's count is out of range");
    }
  }
  latch(const latch&) = delete;
  latch& operator=(const latch&) = delete;

  void count_down(std::ptrdiff_t update = 1) noexcept {
    core_.release([update](state_type count) {
      detail::abort_on_misuse([&] { return update < 0 || update > count; },
                              "a latch was counted down past zero");
      const auto left = static_cast<state_type>(std::max<std::ptrdiff_t>(count - update, 0));
      return release_step{left, left == 0};
    });
  }

  [[nodiscard]] bool try_wait() const noexcept { return is_open(core_.state()); }
  void wait() const noexcept { core_.pass(is_open); }

  void arrive_and_wait(std::ptrdiff_t update = 1) noexcept {
    count_down(update);
    wait();
  }

  // Each returns whether the latch opened.

  [[nodiscard]] bool wait(const std::stop_token& stop) const {
    return core_.pass(is_open, detail::deadline{}, stop);
  }

  template <class Rep, class Period, class Stop = detail::no_stop>
  [[nodiscard]] bool wait_for(const std::chrono::duration<Rep, Period>& delay,
                              const Stop& stop = {}) const {
    return core_.pass(is_open, detail::deadline_after(delay), stop);
  }

  template <class Clock, class Duration, class Stop = detail::no_stop>
  [[nodiscard]] bool wait_until(const std::chrono::time_point<Clock, Duration>& when,
                                const Stop& stop = {}) const {
    return core_.pass(is_open, when, stop);
  }

 private:
  static bool is_open(state_type count) noexcept { return count == 0; }

  mutable detail::gate core_;
};

}  // namespace spinpark::inline SPINPARK_ABI
