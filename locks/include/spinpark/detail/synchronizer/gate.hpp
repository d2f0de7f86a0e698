// A state word for waiters that all go on at once, as at a latch or a barrier. Their order cannot
// matter, so they skip the queue: one wake frees them together, not one after another.
#pragma once

#include <algorithm>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/spinning.hpp>
#include <spinpark/detail/statistics.hpp>
#include <spinpark/detail/stop_request.hpp>
#include <spinpark/detail/synchronizer/state_word.hpp>
#include <spinpark/detail/tracing/recording.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class gate : public state_word {
 public:
  // `crowd` is about how many wait together.
  constexpr gate(state_type initial, std::ptrdiff_t crowd) noexcept
      : state_word(initial),
        crowd_(static_cast<std::uint8_t>(std::clamp<std::ptrdiff_t>(crowd, 1, 64))) {
    record_new_life(this);
  }

  // Returns whether `is_open(state)` held before `when` came or a stop was requested.
  template <class IsOpen, class When = deadline, class Stop = no_stop>
  bool pass(IsOpen is_open, const When& when = {}, const Stop& stop = {}) {
    return is_open(state()) ||
           wait_unless_stopped(
               stop, when, [&] { stir(); },
               [&](const wait_limit& limit) { return pass_within(is_open, limit); });
  }

 private:
  template <class IsOpen>
  [[gnu::noinline]] bool pass_within(IsOpen is_open, const wait_limit& limit) noexcept {
    count(event::condition_wait);
    const waiter self = waiter::current();
    const nanoseconds start = now();
    recorded_wait recorded;
    recorded.begin({this, nullptr, lock_kind::gate}, start, limit.exists());
    const bool is_first_wait = !self.is_fiber() && history_.is_blank();
    caller_priority priority(start);
    if (may_spin() && !self.is_fiber() && spins_pay_for(history_) && priority.seems_ordinary()) {
      spin_for_event(start, /*has_company=*/crowd_ > 2, priority,
                     [&] { return is_open(state()) || limit.is_reached(); });
    }
    while (const auto expected = prepare_sleep(is_open, self.sleep_bit())) {
      if (limit.is_reached()) {
        recorded.end(/*succeeded=*/false);
        return false;
      }
      count(event::condition_parked);
      recorded.will_park();
      self.park(futex(), *expected, limit.until);
    }
    recorded.end(/*succeeded=*/true);
    const bool was_short = event_history::is_short(now() - start, crowd_);
    if (is_first_wait) record_wait_for_new_event(was_short);
    history_.record(was_short);
    return true;
  }

  event_history history_;
  std::uint8_t crowd_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
