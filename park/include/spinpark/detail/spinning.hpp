// Spinning and yielding while waiting for an event, and the pauses that other spins use.
#pragma once

#include <algorithm>
#include <atomic>
#include <cstdint>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/process.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Yielding lets the thread that we wait for use our CPU. But if a busy thread gets it instead, we
// lose a whole time slice, where a sleeper would have been woken at once. After such a loss
// yielding rests for many times what was lost, and longer if that comes soon after the last rest.
// This is learned for the process, since it is a fact about its CPUs and not about any lock.
class yield_budget {
 public:
  [[nodiscard]] bool pays(nanoseconds time) const noexcept {
    return time >= rest_until_.load(std::memory_order_relaxed) &&
           !is_confined.load(std::memory_order_relaxed);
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

[[gnu::visibility("hidden")]] inline constinit yield_budget process_yields;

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

// Many conditions serve one wait and are gone, so one with no history goes by its waiter's.
inline bool spins_pay_for(const event_history& event) noexcept {
  return (event.is_blank() ? own_history().new_events : event).spins_pay();
}

// A long wait weighs less here, since one hold-up lengthens those for many events.
inline void record_wait_for_new_event(bool was_short) noexcept {
  own_history().new_events.record(was_short, /*weight=*/2);
}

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
  for (nanoseconds spent = 0; spent < event_history::longest_spin && !is_over();) {
    const nanoseconds before = time;
    if (!has_company && spent < pause_before_yielding) {
      time = pause_for(before, between_looks);
    } else if (process_yields.pays(before) && (has_company || !one_in(waits_per_sleep, start)) &&
               priority.level() == 0) {
      time = timed_yield(before);
    } else {
      break;
    }
    spent += std::clamp<nanoseconds>(time - before, 1, most_for_one_yield);
  }
  priority.end_wait(time);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
