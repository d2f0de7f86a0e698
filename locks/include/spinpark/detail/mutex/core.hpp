// A linked mutex: a wait queue and a mutex word in 16 bytes. The fairness comes with each call.
//
// Most mutexes never have a sleeper, and those are released with a plain store, at half the cost.
// That would erase a sleep bit, so the first sleeper ends it for good, in two steps:
//
//   wake_requested  Set by a waiter before it sleeps. The holder may already have read the flags,
//                   so until the next step a sleeper only naps, and looks at the word again.
//   wake_promised   Set by a holder. Every later holder acquires the word after it, so each sees
//                   the flag and releases with an exchange. Sleepers now rely on being woken.
//
// So a wake-up can be late by one nap, if the first sleeper arrives between a holder's two
// instructions, but never lost. The preload cannot do this: glibc's lockers would not nap.
//
// This header has the fast paths, and must stay light. slow_paths.hpp has the rest.
#pragma once

#include <cstdint>

#include <spinpark/detail/cache_line.hpp>
#include <spinpark/detail/mutex/word.hpp>
#include <spinpark/detail/queue/wait_queue.hpp>
#include <spinpark/detail/tracing/annotations.hpp>
#include <spinpark/detail/wait_limit.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class mutex_core : sanitizer_lifetime {
 public:
  [[gnu::always_inline]] void lock(fairness order, lock_kind kind = lock_kind::mutex) noexcept {
    annotated_acquire(this, hold::exclusive, /*may_fail=*/false, [&] {
      if (!take_if_admitted(order)) {
        refuse_holder();
        wait_for_lock(order, nullptr, 0, kind);
      }
      return sign_if(true);
    });
  }

  // Ignores a reserved turn: it is no queue, and callers expect to get a free lock.
  bool try_lock(fairness order) noexcept {
    return annotated_acquire(this, hold::exclusive, /*may_fail=*/true,
                             [&] { return sign_if(take_unless_fifo_forbids(order)); });
  }

  // `owed` is for after a condition wait, which may leave the waiter owing the word a wake.
  bool lock_within(fairness order, const wait_limit& limit, std::uint32_t owed = 0,
                   lock_kind kind = lock_kind::mutex) noexcept {
    return annotated_acquire(this, hold::exclusive, /*may_fail=*/true, [&] {
      if (take_if_admitted(order, owed)) return sign_if(true);
      if (!limit.exists()) refuse_holder();
      return sign_if(wait_for_lock(order, &limit, owed, kind) || take_unless_fifo_forbids(order));
    });
  }

  void relock(fairness order, std::uint32_t owed) noexcept {
    annotated_acquire(this, hold::exclusive, /*may_fail=*/false, [&] {
      return take_if_admitted(order, owed) || wait_for_lock(order, nullptr, owed, lock_kind::mutex);
    });
  }

  [[gnu::always_inline]] void unlock() noexcept {
    require_held();
    annotated_release(this, hold::exclusive, [&] {
      if (queue_.has_flag(queue_flag::wake_requested | queue_flag::wake_promised)) {
        release_mutex_word(word_);
      } else {
        word_.store(0, std::memory_order_release);  // Pairs with take_mutex_word().
      }
    });
  }

  // For a signaller: see wake_at_release(). A moved waiter does not nap, so it needs the promise.
  [[gnu::visibility("hidden")]] bool adopt_sleeper(wait_node& node) noexcept;

  [[gnu::visibility("hidden")]] void stir() noexcept;

  // A debug build has a fiber put its own tag in the word, in order to see it lock again.
  [[gnu::always_inline]] bool sign_if(bool is_taken) noexcept {
#ifndef NDEBUG
    if (is_taken && own_fiber_runtime() != nullptr) sign_as_fiber();
#endif
    return is_taken;
  }

  [[gnu::always_inline]] void require_held() const noexcept {
#ifndef NDEBUG
    if (!seems_held_by_this_thread()) [[unlikely]] {
      abort_unless_fiber_may_hold();
    }
#endif
  }

  // A hint: another thread's tag can match, and a fiber's tag is that of a worker it once ran on.
  [[nodiscard]] bool seems_held_by_this_thread() const noexcept {
    const std::uint32_t word = word_.load(std::memory_order_relaxed);
    return word != 0 && (word & mutex_tag_mask) == this_thread_tag();
  }

  [[nodiscard]] bool is_held_by_caller_or_fiber() const noexcept {
    return seems_held_by_this_thread() || may_be_held_by_this_fiber();
  }

  [[nodiscard]] const wait_queue& queue() const noexcept { return queue_; }

 private:
  [[gnu::always_inline]] bool take(std::uint32_t held) noexcept {
    if (!take_mutex_word(word_, this_thread_tag() | held)) [[unlikely]] {
      return false;
    }
    queue_.acquisitions.advance();
    return true;
  }

  [[gnu::always_inline]] bool take_if_admitted(fairness order, std::uint32_t owed = 0) noexcept {
    prefetch_for_write(&word_);
    return queue_.admits_newcomer(order) && take(owed != 0 ? owed : mutex_held);
  }

  bool take_unless_fifo_forbids(fairness order) noexcept {
    return (order != fairness::fifo || queue_.is_empty()) &&
           word_.load(std::memory_order_relaxed) == 0 && take(mutex_held);
  }

  [[gnu::always_inline]] void refuse_holder() const noexcept {
#ifndef NDEBUG
    abort_if_held_by_caller();
#endif
  }

  [[gnu::visibility("hidden")]] bool wait_for_lock(fairness order, const wait_limit* limit,
                                                   std::uint32_t owed, lock_kind kind) noexcept;
  [[nodiscard, gnu::visibility("hidden")]] bool may_be_held_by_this_fiber() const noexcept;
  [[gnu::visibility("hidden")]] void abort_unless_fiber_may_hold() const noexcept;
  [[gnu::visibility("hidden")]] void sign_as_fiber() noexcept;
  [[gnu::visibility("hidden")]] void abort_if_held_by_caller() const noexcept;

  [[no_unique_address]] wait_queue queue_;
  futex_word word_{0};
};

// Lets the library's own types, and its tests, reach the core of a public lock.
struct access {
  template <class Lock>
  static auto core(Lock& lock) noexcept -> decltype((lock.core_)) {
    return lock.core_;
  }

  template <class Guarded>
  static auto mutex_of(Guarded& value) noexcept -> decltype((value.mutex_)) {
    return value.mutex_;
  }

  template <class Monitor>
  static auto watchers(Monitor& lock) noexcept -> decltype((lock.watchers_)) {
    return lock.watchers_;
  }

  template <class RecursiveLock>
  static auto& depth(RecursiveLock& lock) noexcept {
    return lock.depth_;
  }
};

}  // namespace spinpark::inline SPINPARK_ABI::detail

#if defined(SPINPARK_DETAIL_DEFINES)
#include <spinpark/detail/mutex/slow_paths.hpp>
#endif
