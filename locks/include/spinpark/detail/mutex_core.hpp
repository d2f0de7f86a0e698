// A linked mutex: a wait queue and a mutex word in 16 bytes. The fairness comes with each call.
#pragma once

#include <cstdint>

#include <spinpark/detail/annotations.hpp>
#include <spinpark/detail/contention.hpp>
#include <spinpark/detail/mutex_word.hpp>

namespace spinpark::detail {

class mutex_core : sanitizer_lifetime {
 public:
  [[gnu::always_inline]] void lock(fairness order) noexcept {
    annotated_acquire(this, hold::exclusive, /*may_fail=*/false,
                      [&] { return take_if_admitted(order) || wait_for_lock(order, nullptr, 0); });
  }

  // Ignores a reserved turn: it is no queue, and callers expect to get a free lock.
  bool try_lock(fairness order) noexcept {
    return annotated_acquire(this, hold::exclusive, /*may_fail=*/true,
                             [&] { return take_unless_fifo_forbids(order); });
  }

  bool lock_within(fairness order, const wait_limit& limit) noexcept {
    return annotated_acquire(this, hold::exclusive, /*may_fail=*/true, [&] {
      return take_if_admitted(order) || wait_for_lock(order, &limit, 0) ||
             take_unless_fifo_forbids(order);
    });
  }

  // After a condition wait, which may leave the waiter owing the word a wake.
  void relock(fairness order, std::uint32_t owed) noexcept {
    annotated_acquire(this, hold::exclusive, /*may_fail=*/false, [&] {
      return (queue_.admits_newcomer(order) && take(owed != 0 ? owed : mutex_held)) ||
             wait_for_lock(order, nullptr, owed);
    });
  }

  [[gnu::always_inline]] void unlock() noexcept {
    abort_on_misuse([&] { return !is_held_by_caller_or_fiber(); },
                    "unlock of a mutex that this thread does not hold");
    annotated_release(this, hold::exclusive, [&] { release_mutex_word(word_); });
  }

  // A hint: another thread's tag can match, and a fiber's tag is that of a worker it once ran on.
  [[nodiscard]] bool seems_held_by_this_thread() const noexcept {
    const std::uint32_t word = word_.load(std::memory_order_relaxed);
    return word != 0 && (word & mutex_tag_mask) == this_thread_tag();
  }

  [[nodiscard]] futex_word& word() noexcept { return word_; }
  [[nodiscard]] const wait_queue& queue() const noexcept { return queue_; }

 private:
  [[nodiscard]] bool is_held_by_caller_or_fiber() const noexcept {
    return seems_held_by_this_thread() ||
           (waiter::current().is_fiber() && word_.load(std::memory_order_relaxed) != 0);
  }

  [[gnu::always_inline]] bool take(std::uint32_t held) noexcept {
    if (!take_mutex_word(word_, this_thread_tag() | held)) [[unlikely]] {
      return false;
    }
    queue_.acquisitions.advance();
    return true;
  }

  [[gnu::always_inline]] bool take_if_admitted(fairness order) noexcept {
    return queue_.admits_newcomer(order) && take(mutex_held);
  }

  bool take_unless_fifo_forbids(fairness order) noexcept {
    return (order != fairness::fifo || queue_.is_empty()) &&
           word_.load(std::memory_order_relaxed) == 0 && take(mutex_held);
  }

  [[gnu::noinline]] bool wait_for_lock(fairness order, const wait_limit* limit,
                                       std::uint32_t owed) noexcept {
    mutex_claim wanted(word_, /*tagged=*/true, owed);
    if (!lock_contended(queue_, wanted, order, limit != nullptr ? *limit : wait_limit{})) {
      return false;
    }
    queue_.acquisitions.advance();
    return true;
  }

  [[no_unique_address]] wait_queue queue_;
  futex_word word_{0};
};

// Lets the library's own types, and its tests, reach the core of a public lock.
struct access {
  template <class Lock>
  static auto& core(Lock& lock) noexcept {
    return lock.core_;
  }
};

}  // namespace spinpark::detail
