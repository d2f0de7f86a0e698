// The parts of a linked mutex that are compiled once. core.hpp has the protocol, and includes this.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>

#include <spinpark/detail/mutex/claim.hpp>
#include <spinpark/detail/mutex/core.hpp>
#include <spinpark/detail/queue/acquire.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class linked_mutex_claim : public mutex_claim {
 public:
  linked_mutex_claim(wait_queue& queue, futex_word& word, std::uint32_t owed) noexcept
      : mutex_claim(word, /*tagged=*/true, owed), queue_(queue) {}

  // The flags are read first: a promise then covers the holder that the sleep bit is left for.
  std::optional<std::uint32_t> prepare_sleep(std::uint32_t sleep_bit) noexcept {
    if ((queue_.flags.load() & queue_flag::wake_promised) != 0) {
      nap_ = end_of_time;
    } else {
      queue_.flags.fetch_or(queue_flag::wake_requested);
      nap_ = std::min(2 * nap_, nanoseconds{longest_nap});
    }
    return mutex_claim::prepare_sleep(sleep_bit);
  }

  [[nodiscard]] nanoseconds longest_sleep() const noexcept { return nap_; }

  void defer_successor(wait_node& node) noexcept {
    if (!queue_.has_flag(queue_flag::wake_promised))
      queue_.flags.fetch_or(queue_flag::wake_promised);
    mutex_claim::defer_successor(node);
  }

 private:
  static constexpr nanoseconds longest_nap = second;

  wait_queue& queue_;
  nanoseconds nap_ = millisecond;
};

SPINPARK_DETAIL_ONCE bool mutex_core::wait_for_lock(fairness order, const wait_limit* limit,
                                                    std::uint32_t owed, lock_kind kind) noexcept {
  linked_mutex_claim wanted(queue_, word_, owed);
  if (!lock_contended(queue_, wanted, order, limit != nullptr ? *limit : wait_limit{},
                      {this, &queue_.flags, kind})) {
    return false;
  }
  queue_.acquisitions.advance();
  return true;
}

SPINPARK_DETAIL_ONCE bool mutex_core::adopt_sleeper(wait_node& node) noexcept {
  return (queue_.flags.load() & queue_flag::wake_promised) != 0 && wake_at_release(node, word_);
}

SPINPARK_DETAIL_ONCE void mutex_core::stir() noexcept { stir_mutex_word(word_); }

// ---- Checks for misuse

SPINPARK_DETAIL_ONCE bool mutex_core::may_be_held_by_this_fiber() const noexcept {
  return waiter::current().is_fiber() && word_.load(std::memory_order_relaxed) != 0;
}

SPINPARK_DETAIL_ONCE void mutex_core::abort_unless_fiber_may_hold() const noexcept {
  if (!may_be_held_by_this_fiber())
    report_misuse("unlock of a mutex that this thread does not hold");
}

// As this_thread_tag(). A fiber's id is on its stack, so no thread's tag is the same.
inline std::uint32_t tag_of_fiber(const waiter& fiber) noexcept {
  return static_cast<std::uint32_t>(fiber.id() >> 9) & mutex_tag_mask;
}

SPINPARK_DETAIL_ONCE void mutex_core::sign_as_fiber() noexcept {
  const waiter self = waiter::current();
  if (!self.is_fiber()) return;
  std::uint32_t seen = word_.load(std::memory_order_relaxed);
  while (!word_.compare_exchange_weak(seen, (seen & ~mutex_tag_mask) | tag_of_fiber(self))) {
  }
}

// Two tags match only if their stacks are a multiple of 2 TiB apart.
SPINPARK_DETAIL_ONCE void mutex_core::abort_if_held_by_caller() const noexcept {
  const waiter self = waiter::current();
  const std::uint32_t word = word_.load(std::memory_order_relaxed);
  const std::uint32_t own = self.is_fiber() ? tag_of_fiber(self) : this_thread_tag();
  if (word != 0 && (word & mutex_tag_mask) == own) {
    report_misuse(
        "deadlock: lock of a mutex that the caller already holds, perhaps across a co_await");
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
