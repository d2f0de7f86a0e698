// Keeps a queue moving when a waiter in it stops running: in a signal handler, under a debugger,
// or for good after a fork or an asynchronous cancellation.
//
// A queued thread sleeps for one period at a time. If in a whole period the front did nothing, it
// becomes a suspect, unless it seems asleep on the word: a sleep bit is set, and no turn has
// passed. If it then shows no pulse, it is marked and its successor contends in its place. A wrong
// guess costs only the order of the two. A waiter with a successor leaves this to it, so a long
// queue stays asleep.
#pragma once

#include <algorithm>
#include <cstdint>

#include <spinpark/detail/queue/place.hpp>
#include <spinpark/detail/statistics.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class stall_watchdog {
 public:
  // The longest delay is two periods and a grace, with one more grace if several have stalled.
  static constexpr nanoseconds period = 25 * millisecond;
  static constexpr nanoseconds grace = 15 * millisecond;
  // Matters only when the last waiter, or two timekeepers, have stalled too.
  static constexpr nanoseconds deep_sleep_period = 2 * second;

  // Here and below, `time` is the waiter's latest reading of the clock.
  stall_watchdog(wait_queue& queue, nanoseconds time) noexcept : queue_(queue) {
    begin_round(time);
  }

  // Whether this waiter has done its share, and may leave the watch to a successor.
  [[nodiscard]] bool may_sleep_deeply() const noexcept { return all_was_well_; }

  [[nodiscard]] nanoseconds time_to_next_look(nanoseconds time) const noexcept {
    return std::max<nanoseconds>(next_look_ - time, 0);
  }

  // Call after every sleep. `release_will_wake` is whether the lock's word has a sleep bit.
  void look(wait_node& own, nanoseconds time, bool release_will_wake) noexcept {
    if (time < next_look_) return;
    if (suspect_ != nullptr) {
      judge_suspect(own);
    } else if (queue_.front_activity.read() == activity_ &&
               (!release_will_wake || queue_.acquisitions.read() != turns_)) {
      passed_one_ = false;
      suspect_first(own);
    }
    all_was_well_ = suspect_ == nullptr;
    begin_round(now());
  }

  // Lets the waiter behind `node` act as first.
  static void pass(wait_node& node) noexcept {
    node.state.fetch_or(node_bit::stalled);
    node.rouse();
  }

 private:
  void begin_round(nanoseconds time) noexcept {
    activity_ = queue_.front_activity.read();
    turns_ = queue_.acquisitions.read();
    next_look_ = time + (suspect_ != nullptr ? grace : period);
  }

  wait_node* first_ahead_of(wait_node& own) const noexcept {
    wait_node* first = nullptr;
    walk(queue_, own.previous.load(), [&](wait_node& node) { first = &node; });
    return first;
  }

  void suspect_first(wait_node& own) noexcept {
    suspect_ = first_ahead_of(own);
    if (suspect_ != nullptr) pulse_ = suspect_->pulse.load(std::memory_order_relaxed);
  }

  // Passing only the first keeps the order of the rest. If the next has stalled too, many may
  // have, so all are passed at once.
  void judge_suspect(wait_node& own) noexcept {
    if (first_ahead_of(own) != suspect_ ||
        suspect_->pulse.load(std::memory_order_relaxed) != pulse_) {
      suspect_ = nullptr;
      return;
    }
    count(event::stall);
    queue_.end_reservation();
    wait_node* const passed = suspect_;
    passed->state.fetch_or(node_bit::stalled);
    // Take the next one's pulse before it is woken, or its one beat could be missed.
    suspect_first(own);
    passed->rouse();
    if (passed_one_) walk(queue_, own.previous.load(), pass);
    passed_one_ = true;
  }

  wait_queue& queue_;
  nanoseconds next_look_ = 0;
  wait_node* suspect_ = nullptr;
  std::uint32_t pulse_ = 0;
  std::uint8_t activity_ = 0;
  bool passed_one_ = false;
  bool all_was_well_ = false;
  std::uint8_t turns_ = 0;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
