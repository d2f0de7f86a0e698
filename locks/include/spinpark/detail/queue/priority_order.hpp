// Who goes first when several waiters contend for the word at once, as real-time ones do.
//
// This is only about order. One that defers always wakes by itself, so a wrong answer costs a
// waiter its place or a short wait, and never a wake-up.
#pragma once

#include <algorithm>
#include <cstdint>

#include <spinpark/detail/queue/place.hpp>
#include <spinpark/detail/queue/stall_watchdog.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// One waiter's view.
class priority_order {
 public:
  explicit priority_order(wait_queue& queue) noexcept : queue_(queue) {}

  // Whether another must be served before the owner of `own`. Only a queue that has had a real-time
  // waiter is searched.
  bool must_defer(wait_node& own) noexcept {
    if (own.priority() != 0) queue_.set_flag(queue_flag::real_time);
    if (!queue_.has_real_time_waiter()) return false;
    wait_node* best = next_in_line(queue_);
    if (best == nullptr || best->priority() == 0) {
      queue_.clear_flag(queue_flag::real_time);
      return false;
    }
    const std::uint32_t pulse = best->pulse.load(std::memory_order_relaxed);
    if (best != superior_ || pulse != pulse_) idle_since_ = 0;
    superior_ = best;
    pulse_ = pulse;
    return best != &own && best->priority() >= own.priority();
  }

  // After must_defer(): how long to sleep before asking again. A superior that shows no pulse for a
  // whole period, though the lock is free or has changed hands, has stalled and is passed.
  nanoseconds time_to_defer(bool lock_is_free, nanoseconds time) noexcept {
    constexpr nanoseconds shortest_nap = 20 * microsecond;
    const std::uint8_t turns = queue_.acquisitions.read();
    const bool had_a_chance = lock_is_free || (has_deferred_ && turns != turns_);
    has_deferred_ = true;
    turns_ = turns;
    if (idle_since_ == 0 && had_a_chance) idle_since_ = time;
    const nanoseconds idle = idle_since_ != 0 ? time - idle_since_ : 0;
    if (idle >= stall_watchdog::period) {
      count(event::stall);
      stall_watchdog::pass(*superior_);
      return 0;
    }
    return lock_is_free ? std::max(shortest_nap, idle / 4) : stall_watchdog::period;
  }

 private:
  wait_queue& queue_;
  wait_node* superior_ = nullptr;
  nanoseconds idle_since_ = 0;  // Zero until it has had a chance.
  std::uint32_t pulse_ = 0;
  std::uint8_t turns_ = 0;
  bool has_deferred_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
