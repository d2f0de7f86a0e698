// The state word of a mutex. It follows glibc's protocol, so glibc's code can share it:
//
//   0                 free
//   tag | 1           held
//   tag | sleep bits  held, and the release must wake a sleeper of each kind named
//
// The tag names the holder's thread, for debuggers. In a pthread mutex it is zero and no fiber
// sleeps, which leaves glibc's 0, 1 and 2.
//
// Normally only the first in the queue sleeps here, but others can: glibc's lockers, signalled
// condition waiters, an understudy, and waiters that were passed or have no node. A release clears
// the sleep bits and wakes only a few, so whoever is woken owes the rest a wake, and pays by
// setting its bit again.
#pragma once

#include <cstdint>
#include <optional>

#include <spinpark/detail/process.hpp>
#include <spinpark/detail/wait_node.hpp>
#include <spinpark/detail/waiter.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

inline constexpr std::uint32_t mutex_held = 1;
inline constexpr std::uint32_t mutex_tag_mask = ~(mutex_held | anyone_asleep);

// Never just one, which might stall or lack a CPU while the rest depend on it. Nor all: after a
// broadcast to a pool of threads, most would find no work.
inline int woken_by_release() noexcept { return 2 * usable_cpus.load(std::memory_order_relaxed); }

// Bits 12 to 40 of the thread pointer: threads' stacks are whole pages apart.
inline std::uint32_t this_thread_tag() noexcept {
  return static_cast<std::uint32_t>(thread_pointer() >> 9) & mutex_tag_mask;
}

// Acquire: pairs with the exchange in release_mutex_word().
[[gnu::always_inline]] inline bool take_mutex_word_atomically(futex_word& word,
                                                              std::uint32_t held) noexcept {
  std::uint32_t free = 0;
  return word.compare_exchange_strong(free, held, std::memory_order_acquire,
                                      std::memory_order_relaxed);
}

// Does not exclude another process, if the word is in shared memory.
[[gnu::always_inline]] inline bool take_mutex_word(futex_word& word, std::uint32_t held) noexcept {
  if (!is_single_threaded()) return take_mutex_word_atomically(word, held);
  if (word.load(std::memory_order_relaxed) != 0) return false;
  word.store(held, std::memory_order_relaxed);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  return true;
}

// After the exchange the mutex may be freed, so only its address is used.
[[gnu::always_inline]] inline void release_mutex_word(futex_word& word) noexcept {
  if (is_single_threaded()) {
    word.store(0, std::memory_order_release);
    return;
  }
  const std::uint32_t seen = word.exchange(0, std::memory_order_release);
  if ((seen & anyone_asleep) != 0) [[unlikely]] {
    unpark(&word, seen, woken_by_release());
  }
}

// Makes the next release wake a sleeper. Returns the new value, or zero if the mutex is free.
inline std::uint32_t set_sleep_bit(futex_word& word, std::uint32_t sleep_bit) noexcept {
  std::uint32_t seen = word.load();
  while (seen != 0 && (seen & sleep_bit) == 0) {
    const std::uint32_t marked = (seen & ~mutex_held) | sleep_bit;
    if (word.compare_exchange_weak(seen, marked)) return marked;
  }
  return seen;
}

// Has the thread asleep on `node` woken by the mutex's release, not now: a wake is slow, and would
// be spent inside the critical section on a thread that cannot proceed.
inline bool wake_at_release(wait_node& node, futex_word& word) noexcept {
  if (!node.move_watcher_to(word)) return false;
  if (set_sleep_bit(word, thread_asleep) == 0) futex_wake(&word, 1);
  return true;
}

// Makes every sleeper look again, each of which then sets its bit anew.
inline void stir_mutex_word(futex_word& word) noexcept {
  std::uint32_t seen = word.load();
  while ((seen & anyone_asleep) != 0 &&
         !word.compare_exchange_weak(seen, (seen & mutex_tag_mask) | mutex_held)) {
  }
  unpark(&word, anyone_asleep, all_sleepers);
}

class mutex_claim {
 public:
  static constexpr bool is_mutex = true;

  // `owed` is the caller's sleep bit if it may already have used up a wake on this word.
  mutex_claim(futex_word& word, bool tagged, std::uint32_t owed = 0) noexcept
      : word_(word), owed_(owed), tagged_(tagged) {}

  bool try_take() noexcept {
    return word_.load(std::memory_order_relaxed) == 0 &&
           take_mutex_word_atomically(
               word_, (tagged_ ? this_thread_tag() : 0) | (owed_ != 0 ? owed_ : mutex_held));
  }

  std::optional<std::uint32_t> prepare_sleep(std::uint32_t sleep_bit) noexcept {
    const std::uint32_t expected = set_sleep_bit(word_, sleep_bit);
    if (expected == 0) return std::nullopt;
    owed_ = 0;
    return expected;
  }

  [[nodiscard]] futex_word& word() const noexcept { return word_; }
  void note_woken(std::uint32_t sleep_bit) noexcept { owed_ = sleep_bit; }
  [[nodiscard]] bool owes_wake() const noexcept { return owed_ != 0; }
  void pass_wake_on() noexcept {
    if (owed_ != 0 && set_sleep_bit(word_, owed_) == 0) unpark(&word_, owed_, woken_by_release());
    owed_ = 0;
  }
  void defer_successor(wait_node& node) noexcept { wake_at_release(node, word_); }
  static bool is_shared() noexcept { return false; }

 private:
  futex_word& word_;
  std::uint32_t owed_;
  bool tagged_;
};

// A mutex with no queue, for a few instructions of the engine's own bookkeeping. It is never held
// across a fiber switch, so it blocks the thread.
class brief_lock {
 public:
  void lock() noexcept {
    if (!take_mutex_word(word_, mutex_held)) lock_contended();
  }
  void unlock() noexcept { release_mutex_word(word_); }

 private:
  [[gnu::noinline]] void lock_contended() noexcept {
    constexpr int spins = 100;
    mutex_claim wanted(word_, /*tagged=*/false);
    for (int tries = 0; !wanted.try_take(); ++tries) {
      if (tries < spins && may_spin()) {
        pause_cpu();
      } else if (const auto expected = wanted.prepare_sleep(thread_asleep)) {
        futex_wait(word_, *expected);
        wanted.note_woken(thread_asleep);
      }
    }
  }

  futex_word word_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
