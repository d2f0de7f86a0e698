// How long a waiter spins before it sleeps, learned for each condition.
// These are hints: racing updates may be lost, and zeroed memory means "spin in full".
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/process.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// All or nothing: a spin shorter than a wake-up cannot bring two threads that wake each other back
// to spinning. The signaller sees how long each wait took, slept or not, so no probing is needed.
//
// Many conditions serve one wait and are gone. So one with no history goes by the first waits of
// the process's others, and until one of those has been short it does not spin.
class condition_spin_budget {
 public:
  // Of the waiter's own CPU time.
  static constexpr nanoseconds longest = 64 * microsecond;

  // When a crowd wakes together, much of a slept wait is the others' own sleeping and waking.
  static bool is_short(nanoseconds waited, int crowd) noexcept {
    return waited < longest + (crowd - 1) * cost_of_sleeping;
  }

  [[nodiscard]] bool pays() const noexcept {
    const int own = doubt_.load(std::memory_order_relaxed);
    return (own != no_history ? own : doubt_of_new_.load(std::memory_order_relaxed)) <
           doubt_that_stops;
  }

  void record(bool wait_was_short) noexcept {
    if (doubt_.load(std::memory_order_relaxed) == no_history) {
      // A long wait weighs less here, since one hold-up lengthens those of many conditions.
      doubt_.store(revise(doubt_of_new_, wait_was_short ? -1 : 2), std::memory_order_relaxed);
    } else {
      revise(doubt_, wait_was_short ? -1 : 4);
    }
  }

 private:
  static constexpr nanoseconds cost_of_sleeping = 16 * microsecond;
  static constexpr int no_history = 0;
  static constexpr int doubt_that_stops = 13;

  static std::uint8_t revise(atomic<std::uint8_t>& doubt, int change) noexcept {
    const int before = doubt.load(std::memory_order_relaxed);
    const auto after = static_cast<std::uint8_t>(
        std::clamp(before + change, no_history + 1, 2 * doubt_that_stops));
    if (after != before) doubt.store(after, std::memory_order_relaxed);
    return after;
  }

  [[gnu::visibility("hidden")]] static inline constinit atomic<std::uint8_t> doubt_of_new_{
      doubt_that_stops};
  atomic<std::uint8_t> doubt_{no_history};
};

// For a way of waiting that usually gains a little and sometimes loses much. After a loss it rests
// for many times what was lost, and longer if that comes soon after the last rest.
class gamble {
 public:
  [[nodiscard]] bool pays(nanoseconds time) const noexcept {
    return time >= rest_until_.load(std::memory_order_relaxed);
  }

  void record_loss(nanoseconds before, nanoseconds after) noexcept {
    const nanoseconds last_end = rest_until_.load(std::memory_order_relaxed);
    if (before < last_end) return;  // Another thread has reported this one.
    const nanoseconds last = last_rest_.load(std::memory_order_relaxed);
    const bool is_relapse = before - last_end < last / 4;
    const nanoseconds length =
        std::min(std::max((after - before) * rest_factor, is_relapse ? 4 * last : 0), 2 * second);
    last_rest_.store(length, std::memory_order_relaxed);
    rest_until_.store(after + length, std::memory_order_relaxed);
  }

 private:
  static constexpr int rest_factor = 32;

  atomic<nanoseconds> rest_until_{0};
  atomic<nanoseconds> last_rest_{0};
};

// Yielding lets the thread that we wait for use our CPU. But if a busy thread gets it instead, we
// lose a whole time slice, where a sleeper would have been woken at once.
[[gnu::visibility("hidden")]] inline constinit gamble process_yields;

// Returns the time afterwards.
inline nanoseconds timed_yield(nanoseconds before) noexcept {
  constexpr nanoseconds slow_yield = millisecond;
  yield_cpu();
  const nanoseconds after = now();
  if (after - before > slow_yield) process_yields.record_loss(before, after);
  return after;
}

// Spins for at least `span` from `start`, touching no shared memory. Returns the time afterwards.
inline nanoseconds pause_for(nanoseconds start, nanoseconds span) noexcept {
  nanoseconds time = 0;
  do {
    pause_cpu();
    time = now();
  } while (time - start < span);
  return time;
}

// True about once in `count` times. The clock's low digits are random enough, and cost nothing.
inline bool one_in(int count, nanoseconds time) noexcept { return time / 64 % count == 0; }

// Spins until `is_over()` or the budget is spent. A lone waiter pauses at first, since the thread
// that it waits for is probably running on another core. Otherwise it yields, and is charged only
// for the yield itself, not for the work that others did meanwhile.
template <class IsOver>
void spin_for_event(nanoseconds start, bool has_company, caller_priority& priority,
                    IsOver is_over) noexcept {
  constexpr nanoseconds pause_before_yielding = 4 * microsecond;
  // Looking more often would take the cache line from the waker halfway through its work.
  constexpr nanoseconds between_looks = 200;
  // Two threads that yield to each other stay on one core, even beside an idle one. Only a sleep
  // lets the kernel place a thread anew.
  constexpr int waits_per_sleep = 16;
  constexpr nanoseconds most_for_one_yield = 4 * microsecond;
  nanoseconds time = start;
  for (nanoseconds spent = 0; spent < condition_spin_budget::longest && !is_over();) {
    const nanoseconds before = time;
    if (!has_company && spent < pause_before_yielding) {
      time = pause_for(before, between_looks);
    } else if (process_yields.pays(before) && (has_company || !one_in(waits_per_sleep, start)) &&
               priority.level() == 0) {
      time = timed_yield(before);
    } else {
      return;
    }
    spent += std::clamp<nanoseconds>(time - before, 1, most_for_one_yield);
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
