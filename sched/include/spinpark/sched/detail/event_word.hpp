// Bits that are raised once, and that threads and fibers can wait for.
#pragma once

#include <cstdint>
#include <stop_token>

#include <spinpark/detail/waiter.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

class event_word {
 public:
  static constexpr std::uint32_t done = 1;
  // The owner of the word gives meanings to this bit and those above it.
  static constexpr std::uint32_t first_free_bit = 16;

  [[nodiscard]] bool has(std::uint32_t bits) const noexcept { return (word_.load() & bits) != 0; }

  // Wakes nobody. Returns the bits from before.
  std::uint32_t mark(std::uint32_t bits) noexcept { return word_.fetch_or(bits); }

  // The waiter may free the word as soon as it sees the bits, so only the address is used after.
  void raise(std::uint32_t bits) noexcept {
    const std::uint32_t seen = mark(bits);
    if ((seen & anyone_asleep) != 0) unpark(&word_, seen, all_sleepers);
  }

  // Returns false if `until` came before any of `bits`.
  bool await(std::uint32_t bits, deadline until = {}) noexcept {
    if (has(bits)) return true;
    const waiter self = waiter::current();
    do {
      const std::uint32_t seen = mark(self.sleep_bit()) | self.sleep_bit();
      if ((seen & bits) != 0) return true;
      if (self.park(word_, seen, until) == sleep_end::timed_out) return has(bits);
    } while (!has(bits));
    return true;
  }

  // The same, but a stop request also ends the wait. For one waiter at a time.
  bool await(std::uint32_t bits, deadline until, const std::stop_token& stop) noexcept {
    if (!stop.stop_possible()) return await(bits, until);
    word_.fetch_and(~stopped);
    const std::stop_callback on_stop(stop, [this] { raise(stopped); });
    await(bits | stopped, until);
    return has(bits);
  }

 private:
  static constexpr std::uint32_t stopped = 8;

  futex_word word_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
