#pragma once

#include <spinpark/version.hpp>

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <limits>
#include <stop_token>

#include <spinpark/detail/mutex/core.hpp>
#include <spinpark/synchronizer.hpp>

namespace spinpark::inline SPINPARK_ABI {

// In place of std::counting_semaphore. Newcomers may go first, but no waiter starves.
template <std::ptrdiff_t LeastMaxValue = std::numeric_limits<state_type>::max()>
class counting_semaphore {
  static_assert(LeastMaxValue >= 0 && LeastMaxValue <= std::numeric_limits<state_type>::max());

 public:
  static constexpr std::ptrdiff_t max() noexcept { return LeastMaxValue; }

  constexpr explicit counting_semaphore(std::ptrdiff_t desired) noexcept
      : core_(static_cast<state_type>(desired)) {
    if (desired < 0 || desired > max()) {
      detail::abort_on_misuse([] { return true; }, "a semaphore's first count is out of range");
    }
  }

  void release(std::ptrdiff_t update = 1) noexcept {
    detail::abort_on_misuse([&] { return update < 0 || update > max(); },
                            "a semaphore was released by an amount out of range");
    core_.release_shared(static_cast<state_type>(update));
  }

  void acquire() noexcept { core_.acquire_shared(); }
  // Returns false, without a permit, once a stop is requested.
  [[nodiscard]] bool acquire(const std::stop_token& stop) { return core_.acquire_shared(1, stop); }
  bool try_acquire() noexcept { return core_.try_acquire_shared(); }

  template <class Rep, class Period, class Stop = detail::no_stop>
  bool try_acquire_for(const std::chrono::duration<Rep, Period>& delay, const Stop& stop = {}) {
    return core_.try_acquire_shared_for(delay, 1, stop);
  }

  template <class Clock, class Duration, class Stop = detail::no_stop>
  bool try_acquire_until(const std::chrono::time_point<Clock, Duration>& when,
                         const Stop& stop = {}) {
    return core_.try_acquire_shared_until(when, 1, stop);
  }

 private:
  friend struct detail::access;

  struct permits : detail::semaphore_rules {
    static acquire_step try_acquire_shared(request asked) noexcept {
      return asked.state > 0 ? acquire_step(asked.state - 1) : std::nullopt;
    }

    // Without the debug check, the count saturates: wrapping would block every waiter.
    static release_step try_release_shared(request asked) noexcept {
      const std::ptrdiff_t total = std::ptrdiff_t{asked.state} + asked.amount;
      detail::abort_on_misuse([&] { return total > max(); },
                              "a semaphore was released past its maximum");
      constexpr std::ptrdiff_t most = std::numeric_limits<state_type>::max();
      return {static_cast<state_type>(std::min(total, most))};
    }
  };

  synchronizer<permits> core_;
};

using binary_semaphore = counting_semaphore<1>;

}  // namespace spinpark::inline SPINPARK_ABI
