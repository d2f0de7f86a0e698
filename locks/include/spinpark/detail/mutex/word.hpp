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
// condition waiters, real-time waiters, newcomers that have yet to queue, and waiters that were
// passed or have no node. A release clears the sleep bits and wakes only a few, so whoever is woken
// owes the rest a wake, and pays by setting its bit again.
#pragma once

#include <cstdint>

#include <spinpark/detail/confinement.hpp>
#include <spinpark/detail/waiter.hpp>

#if defined(SPINPARK_DETAIL_DEFINES)
#include <spinpark/detail/thread_history.hpp>
#endif

namespace spinpark::inline SPINPARK_ABI::detail {

inline constexpr std::uint32_t mutex_held = 1;
inline constexpr std::uint32_t mutex_tag_mask = ~(mutex_held | anyone_asleep);

// Only the address is used, so the mutex may have been freed.
[[gnu::visibility("hidden")]] void wake_mutex_sleepers(const futex_word* word,
                                                       std::uint32_t sleep_bits) noexcept;

#if defined(SPINPARK_DETAIL_DEFINES)
// Not one, which might stall or lack a CPU while the rest depend on it. Nor all: after a broadcast
// to a pool of threads, most would find no work. But a confined process leaves the order of
// priorities to the kernel, and two would race. On a large machine a broadcast chooses the count:
// see condition_list::plan_wakes().
SPINPARK_DETAIL_ONCE void wake_mutex_sleepers(const futex_word* word,
                                              std::uint32_t sleep_bits) noexcept {
  const int planned = own_history().sleepers_to_wake.load(std::memory_order_relaxed);
  if (planned != 0) own_history().sleepers_to_wake.store(0, std::memory_order_relaxed);
  const int count = planned != 0 ? planned : 2 * usable_cpus.load(std::memory_order_relaxed);
  unpark(word, sleep_bits, is_confined.load(std::memory_order_relaxed) ? 1 : count);
}
#endif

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
    wake_mutex_sleepers(&word, seen);
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
