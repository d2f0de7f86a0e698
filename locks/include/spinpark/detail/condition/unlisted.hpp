// A condition's waiters that are not in its list: they have no node, or the list's lock was busy,
// or the process is confined and cannot know their priority. They all sleep on one word, so the
// kernel keeps their order.
//
//   bits 1, 2  sleep bits  Set by each waiter as it arrives.
//   bits 3-31  round       Advanced, and the sleep bits cleared, to release every waiter.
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

  // `expected` is kept up to date with the sleep bits of the other kind of waiter.
  bool has_ended(std::uint32_t& expected) const noexcept {
    const std::uint32_t seen = word_.load();
    if (((seen ^ expected) & ~anyone_asleep) != 0) return true;
    expected = seen;
    return false;
  }

  [[nodiscard]] const futex_word& word() const noexcept { return word_; }

  // Returns whether a sleeper is known to have woken. If none sleeps, all who are on their way to
  // sleep are released, since they cannot be told apart.
  bool wake_one() noexcept {
    if (unpark(&word_, word_.load(), 1) > 0) return true;
    wake_all();
    return false;
  }

  // After the exchange the condition may be freed, so only its address is used.
  void wake_all() noexcept {
    std::uint32_t seen = word_.load();
    while (!word_.compare_exchange_weak(seen, (seen & ~anyone_asleep) + one_round)) {
    }
    unpark(&word_, seen, all_sleepers);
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
  static constexpr std::uint32_t one_round = 8;

  futex_word word_{0};
  atomic<std::uint32_t> users_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
