// How long a waiter spins before it sleeps, learned for each lock and each condition.
// These are hints: racing updates may be lost, and zeroed memory means "spin in full".
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/process.hpp>

namespace spinpark::detail {

// Halves with every second spin in vain. Once at its least, it tries a full spin now and then,
// since a short spin could never learn that a longer one would pay again.
class lock_spin_budget {
 public:
  static constexpr nanoseconds longest = 16 * microsecond;

  [[nodiscard]] nanoseconds allowance() const noexcept {
    const int misses = misses_.load(std::memory_order_relaxed);
    return misses == misses_before_probe ? longest : allowance_after(misses);
  }

  void record_success(nanoseconds spent) noexcept {
    const int before = misses_.load(std::memory_order_relaxed);
    if (before == 0) return;  // The usual case writes nothing to the lock's cache line.
    int misses = std::min(before, 2 * most_halvings) - 1;
    while (misses > 0 && allowance_after(misses) < 2 * spent) --misses;
    misses_.store(static_cast<std::uint8_t>(misses), std::memory_order_relaxed);
  }

  void record_failure() noexcept {
    const int before = misses_.load(std::memory_order_relaxed);
    const int misses = before == misses_before_probe ? 2 * most_halvings : before + 1;
    misses_.store(static_cast<std::uint8_t>(misses), std::memory_order_relaxed);
  }

 private:
  static constexpr int most_halvings = 7;
  static constexpr int misses_before_probe = 2 * most_halvings + 64;

  static nanoseconds allowance_after(int misses) noexcept {
    return longest >> std::min(misses / 2, most_halvings);
  }

  atomic<std::uint8_t> misses_{0};
};

// All or nothing: a spin shorter than a wake-up cannot bring two threads that wake each other back
// to spinning. The signaller sees how long each wait took, slept or not, so no probing is needed.
class condition_spin_budget {
 public:
  static constexpr nanoseconds longest = 100 * microsecond;

  [[nodiscard]] bool pays() const noexcept {
    return doubt_.load(std::memory_order_relaxed) < doubt_that_stops;
  }

  void record(bool wait_was_short) noexcept {
    const int before = doubt_.load(std::memory_order_relaxed);
    const int doubt = std::clamp(before + (wait_was_short ? -1 : 4), 0, 2 * doubt_that_stops);
    if (doubt != before) doubt_.store(static_cast<std::uint8_t>(doubt), std::memory_order_relaxed);
  }

 private:
  static constexpr int doubt_that_stops = 12;

  atomic<std::uint8_t> doubt_{0};
};

// Yielding lets the thread that we wait for use our CPU. But if a busy thread gets it instead, we
// lose a whole time slice, where a sleeper would have been woken at once. So a slow yield rests
// all yielding for many times what it cost.
class yield_budget {
 public:
  [[nodiscard]] bool pays(nanoseconds time) const noexcept {
    return time >= rest_until_.load(std::memory_order_relaxed);
  }

  // Returns the time afterwards.
  nanoseconds yield(nanoseconds before) noexcept {
    yield_cpu();
    const nanoseconds after = now();
    if (after - before > slow_yield) {
      const nanoseconds rest = std::min((after - before) * rest_factor, second);
      rest_until_.store(after + rest, std::memory_order_relaxed);
    }
    return after;
  }

 private:
  static constexpr nanoseconds slow_yield = millisecond;
  static constexpr int rest_factor = 32;

  std::atomic<nanoseconds> rest_until_{0};
};

inline constinit yield_budget process_yields;

// Spins for at least `span` from `start`, touching no shared memory. Returns the time afterwards.
inline nanoseconds pause_for(nanoseconds start, nanoseconds span) noexcept {
  nanoseconds time = 0;
  do {
    cpu_relax();
    time = now();
  } while (time - start < span);
  return time;
}

}  // namespace spinpark::detail
