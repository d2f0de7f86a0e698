// What a waiter does to a mutex's word, whose values word.hpp defines.
#pragma once

#include <cstdint>
#include <optional>

#include <spinpark/detail/mutex/word.hpp>
#include <spinpark/detail/wait_node.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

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
    if (owed_ != 0 && set_sleep_bit(word_, owed_) == 0) wake_mutex_sleepers(&word_, owed_);
    owed_ = 0;
  }
  void defer_successor(wait_node& node) noexcept { wake_at_release(node, word_); }
  static bool is_shared() noexcept { return false; }

 private:
  futex_word& word_;
  std::uint32_t owed_;
  bool tagged_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
