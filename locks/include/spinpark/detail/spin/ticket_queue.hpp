// The ticket family: a waiter draws a number, and spins until it is shown in that number's slot.
//
// A slot holds the number and not a flag, so any count of waiters can share it. Numbers have 64
// bits and never come round again, so try_acquire() has no ABA problem.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/spin/backoff.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

template <std::size_t Slots, std::size_t SlotAlignment>
class ticket_queue {
  static_assert(Slots > 0, "an array lock needs at least one slot");

 public:
  bool try_acquire() noexcept {
    std::uint64_t ticket = last_arrival();
    if (!is_called(ticket) ||
        !next_.compare_exchange_strong(ticket, ticket + 1, std::memory_order_relaxed)) {
      return false;
    }
    holder_ = ticket;
    return true;
  }

  void acquire() noexcept {
    const std::uint64_t ticket = next_.fetch_add(1, std::memory_order_relaxed);
    if (!is_called(ticket)) await_call(ticket);
    holder_ = ticket;
  }

  void release() noexcept {
    const std::uint64_t successor = holder_ + 1;
    slots_[successor % Slots].called.store(successor, std::memory_order_release);
  }

  [[nodiscard]] bool is_locked() const noexcept { return !is_called(last_arrival()); }

  // How many tickets have been drawn, which is also the next one.
  [[nodiscard]] std::uint64_t last_arrival() const noexcept {
    return next_.load(std::memory_order_relaxed);
  }

 private:
  struct alignas(SlotAlignment) slot {
    atomic<std::uint64_t> called{0};
  };

  // Acquire: pairs with release().
  [[nodiscard]] bool is_called(std::uint64_t ticket) const noexcept {
    return slots_[ticket % Slots].called.load(std::memory_order_acquire) == ticket;
  }

  [[gnu::noinline]] void await_call(std::uint64_t ticket) const noexcept {
    spin_until([&] { return is_called(ticket); });
  }

  std::array<slot, Slots> slots_{};
  atomic<std::uint64_t> next_{0};
  std::uint64_t holder_ = 0;  // The holder's ticket. Guarded by the lock.
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
