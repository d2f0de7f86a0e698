// Charges the time that threads wait for one lock to the holders that make them wait.
//
// A holder cannot afford to look at every release, so waiters ask: when they begin, each time they
// sleep, and when one leaves others behind. The next holder to release answers, and takes all the
// waiting that has built up since the last answer. What is left when a wait ends, the hand-over,
// goes to the holder that answered last. So the charges add up to the waits.
#pragma once

#include <utility>

#include <spinpark/detail/platform.hpp>

#include "profile_file.hpp"

namespace spinpark::detail::profile {

// How many locks with this hash have a question open. Every release reads its lock's count.
inline constinit std::array<std::uint8_t, 1U << 14> open_questions{};

[[gnu::always_inline]] inline std::uint8_t& questions_at(std::uintptr_t address) noexcept {
  return open_questions[static_cast<std::uint32_t>(address) * 0x9e37'79b1U >> 18];
}

struct passed_holds {
  std::uint32_t count = 0;
  std::uint32_t time = 0;
};

class blame {
 public:
  [[nodiscard]] bool is_in_use() const noexcept { return sleepers() != 0; }
  [[nodiscard]] std::uint32_t sleepers() const noexcept { return load(waiting_) & count_mask; }

  void ask(std::uintptr_t address) noexcept {
    if (load(is_asked_)) return;
    store(asked_at_, now());
    if (replace(is_asked_, false, true)) add(questions_at(address), 1);
  }

  [[nodiscard]] nanoseconds asked_at() const noexcept { return load(asked_at_); }

  // Returns whether a question was open.
  bool withdraw(std::uintptr_t address) noexcept {
    if (!load(is_asked_) || !replace(is_asked_, true, false)) return false;
    __atomic_fetch_sub(&questions_at(address), 1, __ATOMIC_RELAXED);
    return true;
  }

  // For long waits, whose time builds up while they last. join() returns how many there are.
  std::uint32_t join(nanoseconds start) noexcept {
    return (add(waiting_, 1 - stamp(start)) + 1) & count_mask;
  }
  void leave(nanoseconds end) noexcept { add(waiting_, stamp(end) - 1); }

  // Takes the waiting that has built up by `time`.
  std::uint64_t collect(nanoseconds time) noexcept {
    for (;;) {
      const std::uint64_t collected = load(collected_);
      const std::uint64_t waiting = load(waiting_);
      const std::uint64_t total = (waiting & ~count_mask) + (waiting & count_mask) * stamp(time);
      if (static_cast<std::int64_t>(total - collected) <= 0) return 0;
      if (replace(collected_, collected, total))
        return (total - collected) >> count_bits << tick_bits;
    }
  }

  // A brief hold of a busy lock is only one of the many that the waiting built up behind. If
  // another has just answered, it is counted and leaves the waiting to the next answer, which
  // stands for it as well as it would itself. Both are for an exclusive holder.
  bool passes(nanoseconds time, std::uint64_t held) noexcept {
    constexpr std::uint64_t brief = 20 * microsecond;
    constexpr nanoseconds shortest_gap = 500 * microsecond;
    if (held >= brief || time - answered_at_ >= shortest_gap) return false;
    ++passed_.count;
    passed_.time += static_cast<std::uint32_t>(held);
    return true;
  }

  passed_holds take_passed(nanoseconds time) noexcept {
    answered_at_ = time;
    return std::exchange(passed_, {});
  }

  // A holder begins its answer before it releases, and ends it after, outside the lock.
  void begin_answer() noexcept { __atomic_fetch_add(&answering_, 1, __ATOMIC_SEQ_CST); }

  void end_answer(record_id holder, std::uint64_t time) noexcept {
    store(last_holder_, holder);
    __atomic_fetch_sub(&answering_, 1, __ATOMIC_SEQ_CST);
    charge(holder, time + __atomic_exchange_n(&debt_, 0, __ATOMIC_SEQ_CST));
  }

  // For the holder that answers next.
  void owe(std::uint64_t time) noexcept { __atomic_fetch_add(&debt_, time, __ATOMIC_SEQ_CST); }

  // For the holder that answered last. Either it sees the debt, or we see that it is done.
  void settle(std::uint64_t time) noexcept {
    owe(time);
    if (__atomic_load_n(&answering_, __ATOMIC_SEQ_CST) != 0) return;
    if (const record_id holder = load(last_holder_)) {
      charge(holder, __atomic_exchange_n(&debt_, 0, __ATOMIC_SEQ_CST));
    }
  }

  static void charge(record_id holder, std::uint64_t time) noexcept {
    if (auto* record = file.find<holder_record>(holder)) {
      add(record->time, time);
      raise_to(record->longest, time);
    }
  }

 private:
  static constexpr unsigned count_bits = 20;
  static constexpr std::uint64_t count_mask = (1U << count_bits) - 1;
  static constexpr unsigned tick_bits = 8;

  static std::uint64_t stamp(nanoseconds time) noexcept {
    return static_cast<std::uint64_t>(time) >> tick_bits << count_bits;
  }

  // The long waits' ends less their starts, over how many have yet to end. It wraps.
  std::uint64_t waiting_ = 0;
  std::uint64_t collected_ = 0;
  std::uint64_t debt_ = 0;
  nanoseconds asked_at_ = 0;
  nanoseconds answered_at_ = 0;
  passed_holds passed_;
  record_id last_holder_ = 0;
  std::uint16_t answering_ = 0;
  bool is_asked_ = false;
};

}  // namespace spinpark::detail::profile
