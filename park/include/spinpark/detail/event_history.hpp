// Whether waits for an event, such as a condition's signal, have been short enough to spin through.
// This is a hint: racing updates may be lost.
//
// It is all or nothing, since a spin shorter than a wake-up cannot bring two threads that wake each
// other back to spinning. Each wait's length is seen, slept or not, so no probing is needed.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class event_history {
 public:
  // Of the waiter's own CPU time.
  static constexpr nanoseconds longest_spin = 64 * microsecond;

  // When a crowd wakes together, much of a slept wait is the others' own sleeping and waking.
  static bool is_short(nanoseconds waited, int crowd) noexcept {
    return waited < longest_spin + (crowd - 1) * cost_of_sleeping;
  }

  [[nodiscard]] bool is_blank() const noexcept { return doubt() == 0; }
  [[nodiscard]] bool spins_pay() const noexcept {
    return !is_blank() && doubt() < doubt_that_stops;
  }

  // A long wait weighs `weight` short ones. The first record decides by itself.
  void record(bool wait_was_short, int weight = 4) noexcept {
    const int before = doubt();
    const int change = wait_was_short ? -1 : weight;
    const int after =
        std::clamp((before != 0 ? before : doubt_that_stops) + change, 1, 2 * doubt_that_stops);
    if (after != before) doubt_.store(static_cast<std::uint8_t>(after), std::memory_order_relaxed);
  }

 private:
  static constexpr nanoseconds cost_of_sleeping = 16 * microsecond;
  static constexpr int doubt_that_stops = 13;

  [[nodiscard]] int doubt() const noexcept { return doubt_.load(std::memory_order_relaxed); }

  atomic<std::uint8_t> doubt_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
