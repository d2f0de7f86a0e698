// What a lock holds of its queue: the tail, and four bytes of hints. place.hpp has the algorithm.
#pragma once

#include <cstddef>
#include <cstdint>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/queue/lock_history.hpp>
#include <spinpark/fairness.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

struct wait_node;

// A count that wraps and may lose updates: good only for seeing that something happens.
class activity_hint {
 public:
  [[nodiscard]] std::uint8_t read() const noexcept {
    return count_.load(std::memory_order_relaxed);
  }
  void advance() noexcept {
    count_.store(static_cast<std::uint8_t>(read() + 1), std::memory_order_relaxed);
  }

 private:
  atomic<std::uint8_t> count_{0};
};

// The bits of wait_queue::flags. The last is `recorder_mark`.
namespace queue_flag {
inline constexpr std::uint8_t turn_reserved = 1;   // By the first waiter: newcomers must queue.
inline constexpr std::uint8_t wake_requested = 2;  // These two are a linked mutex's:
inline constexpr std::uint8_t wake_promised = 4;   // see mutex/core.hpp.
inline constexpr std::uint8_t real_time = 8;       // A waiter may have a real-time priority.
}  // namespace queue_flag

// Twelve bytes, all zero when new; a 32-bit state word fits in its tail padding.
struct wait_queue {
  atomic<wait_node*> tail{nullptr};
  atomic<std::uint8_t> flags{0};
  activity_hint acquisitions;    // Tells waiters how fast the lock turns over.
  activity_hint front_activity;  // Tells the queue that its first waiter is running.
  lock_history history;

  [[nodiscard]] bool is_empty() const noexcept {
    return tail.load(std::memory_order_relaxed) == nullptr;
  }

  [[nodiscard]] inline std::size_t length() const noexcept;  // In place.hpp.

  [[nodiscard]] bool has_flag(std::uint8_t bits) const noexcept {
    return (flags.load(std::memory_order_relaxed) & bits) != 0;
  }

  [[nodiscard]] bool has_real_time_waiter() const noexcept {
    return (flags.load() & queue_flag::real_time) != 0;
  }

  // These two write only if they must.
  void set_flag(std::uint8_t bit) noexcept {
    if (!has_flag(bit)) flags.fetch_or(bit);
  }
  void clear_flag(std::uint8_t bit) noexcept {
    if (has_flag(bit)) flags.fetch_and(static_cast<std::uint8_t>(~bit), std::memory_order_relaxed);
  }

  [[nodiscard]] bool admits_newcomer(fairness order) const noexcept {
    return order == fairness::fifo ? is_empty() : !has_flag(queue_flag::turn_reserved);
  }

  void reserve_turn() noexcept { set_flag(queue_flag::turn_reserved); }
  void end_reservation() noexcept { clear_flag(queue_flag::turn_reserved); }
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
