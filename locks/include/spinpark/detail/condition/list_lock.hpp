// The lock on a condition's list. Its holder may be stopped, or interrupted by a handler that uses
// the condition, so those who fail to get it go on without it, and nobody sleeps on it.
//
//   bit 0      held
//   bit 1      untidy   Set by a waiter that has left its node linked. The holder must unlink it.
//   bits 2-31  releases While this stays the same, no node of the list has been recycled.
#pragma once

#include <algorithm>
#include <cstdint>

#include <spinpark/detail/process.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class list_lock {
 public:
  // Fails only if the holder takes far longer than its few instructions, or there is no spinning.
  bool try_lock() noexcept {
    constexpr int spins = 100;
    for (int tries = 0; (tries != 0 && is_held()) || (word_.fetch_or(held) & held) != 0; ++tries) {
      if (tries == spins || !may_spin()) return false;
      pause_cpu();
    }
    return true;
  }

  // It is never held across a fiber switch, so this blocks the thread.
  void lock() noexcept {
    for (nanoseconds nap = 20 * microsecond; !try_lock(); nap = std::min(2 * nap, millisecond)) {
      futex_nap(nap);
    }
  }

  // Fails, and withdraws the request, if the list must be tidied first.
  bool try_unlock() noexcept {
    std::uint32_t seen = word_.load(std::memory_order_relaxed) & ~untidy;
    if (word_.compare_exchange_strong(seen, seen - held + one_release)) return true;
    word_.fetch_and(~untidy);
    return false;
  }

  void request_tidying() noexcept { word_.fetch_or(untidy); }

  [[nodiscard]] bool is_held() const noexcept { return (word_.load() & held) != 0; }

  // Names the present hold; zero if there is none.
  [[nodiscard]] std::uint32_t hold() const noexcept {
    const std::uint32_t seen = word_.load();
    return (seen & held) != 0 ? seen & ~untidy : 0;
  }

  void reset() noexcept { word_.store(0, std::memory_order_relaxed); }

 private:
  static constexpr std::uint32_t held = 1;
  static constexpr std::uint32_t untidy = 2;
  static constexpr std::uint32_t one_release = 4;

  atomic<std::uint32_t> word_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
