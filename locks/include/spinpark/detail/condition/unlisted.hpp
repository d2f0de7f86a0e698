// A condition's waiters that are not in its list: they have no node, or the list's lock was busy,
// or the process is confined and cannot know their priority. They all sleep on one word, so the
// kernel keeps their order.
//
//   bit 0      signalled   Set before a sleeper is woken alone.
//   bits 1, 2  sleep bits  Set by each waiter as it arrives.
//   bits 3-31  round       Advanced, and the rest cleared, to release every waiter.
//
// Unlike listed waiters they touch the condition after they are signalled, so they count themselves
// as its users, and destroying it waits for them.
#pragma once

#include <cstdint>

#include <spinpark/detail/waiter.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class unlisted_waiters {
 public:
  [[nodiscard]] bool is_empty() const noexcept {
    return (word_.load(std::memory_order_acquire) & anyone_asleep) == 0;
  }

  // Returns the value to sleep on. The wait is over once a wake ends that sleep, or has_ended().
  std::uint32_t arrive(std::uint32_t sleep_bit) noexcept {
    add_user();
    return word_.fetch_or(sleep_bit) | sleep_bit;
  }

  // `expected` is kept up to date with the low bits.
  bool has_ended(std::uint32_t& expected) const noexcept {
    const std::uint32_t seen = word_.load();
    if ((seen ^ expected) >= one_round) return true;
    expected = seen;
    return false;
  }

  [[nodiscard]] const futex_word& word() const noexcept { return word_; }

  // Whether a waiter of this round may have been woken in place of the others.
  [[nodiscard]] bool was_signalled() const noexcept { return (word_.load() & signalled) != 0; }

  // Returns whether a sleeper is known to have woken. Otherwise all are released: those who are on
  // their way to sleep cannot be told apart, nor can sleepers of a round that has just ended.
  bool wake_one() noexcept {
    if (users_.load() < one_waker && unpark(&word_, word_.fetch_or(signalled), 1) > 0) return true;
    wake_all();
    return false;
  }

  void wake_all() noexcept {
    users_.fetch_add(one_waker);
    std::uint32_t seen = word_.load();
    while (!word_.compare_exchange_weak(seen, (seen | (one_round - 1)) + 1)) {
    }
    unpark(&word_, seen, all_sleepers);
    users_.fetch_sub(one_waker);
  }

  // The condition is not destroyed while it has a user.
  void add_user() noexcept { users_.fetch_add(1); }
  void remove_user() noexcept { users_.fetch_sub(1); }
  [[nodiscard]] bool has_users() const noexcept { return users_.load() != 0; }

  void reset() noexcept {
    word_.store(0, std::memory_order_relaxed);
    users_.store(0, std::memory_order_relaxed);
  }

 private:
  static constexpr std::uint32_t signalled = 1;
  static constexpr std::uint32_t one_round = 8;
  static constexpr std::uint32_t one_waker = 1U << 20;  // A user that is inside wake_all().

  futex_word word_{0};
  atomic<std::uint32_t> users_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
