// Whether a mutex changed hands so often, while a waiter slept, that a wake for each release would
// cost about as much as the work between them.
#pragma once

#include <cstdint>

#include <spinpark/detail/queue/wait_queue.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// The count of turns wraps, so a fast lock may look slow, but never the reverse.
class turnover {
 public:
  turnover(const wait_queue& queue, nanoseconds time) noexcept
      : queue_(queue), since_(time), turns_before_(queue.acquisitions.read()) {}

  [[nodiscard]] bool was_brisk(nanoseconds time) const noexcept {
    constexpr nanoseconds longest_brisk_turn = 16 * microsecond;
    const auto turns = static_cast<std::uint8_t>(queue_.acquisitions.read() - turns_before_);
    return time - since_ < turns * longest_brisk_turn;
  }

 private:
  const wait_queue& queue_;
  nanoseconds since_;
  std::uint8_t turns_before_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
