// How a waiter spins for a lock.
//
// Normally it looks soon and often. But when the holder re-takes the lock sooner than the lock and
// its data could reach another core, every hand-over is a loss. The spinner then stays away for the
// longest allowance, so that each thread gets a long run at the speed of one.
#pragma once

#include <algorithm>
#include <cstdint>

#include <spinpark/detail/queue/wait_queue.hpp>
#include <spinpark/detail/spin_budget.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Watches without taking. Returns the time afterwards.
inline nanoseconds measure_heat(wait_queue& queue, nanoseconds start) noexcept {
  // Short enough that the 8-bit count of acquisitions does not wrap.
  constexpr nanoseconds watch = 1200;
  constexpr int transfers_per_handover = 3;
  const std::uint8_t before = queue.acquisitions.read();
  const nanoseconds watched = pause_for(start, watch);
  const auto turns = static_cast<std::uint8_t>(queue.acquisitions.read() - before);
  // If anyone has written the line, that read fetched it: this machine's price for one transfer.
  const nanoseconds end = now();
  const nanoseconds handover = transfers_per_handover * (end - watched);
  queue.spin.record_heat(turns > 2 && turns * handover > end - start);
  return end;
}

// One of the few places for newcomers that keep looking at the word, however many cores there are.
// Each look takes the cache line from the holder, so a crowd of spinners slows the lock that it
// waits for. With few CPUs there can be no crowd, and a preempted spinner would only block a place.
class spinner_place {
 public:
  explicit spinner_place(wait_queue& queue) noexcept : flags_(queue.flags) {}
  spinner_place(const spinner_place&) = delete;
  spinner_place& operator=(const spinner_place&) = delete;
  ~spinner_place() {
    if (is_taken_) flags_.fetch_sub(queue_flag::one_spinner, std::memory_order_relaxed);
  }

  bool take() noexcept {
    if (is_taken_ || usable_cpus.load(std::memory_order_relaxed) <= few_cpus) return true;
    std::uint8_t seen = flags_.load(std::memory_order_relaxed);
    while (!is_taken_ && (seen & queue_flag::spinners) < places * queue_flag::one_spinner) {
      is_taken_ = flags_.compare_exchange_strong(
          seen, static_cast<std::uint8_t>(seen + queue_flag::one_spinner),
          std::memory_order_relaxed);
    }
    return is_taken_;
  }

 private:
  static constexpr int places = 2;
  static constexpr int few_cpus = 4;

  atomic<std::uint8_t>& flags_;
  bool is_taken_ = false;
};

// `time` is a fresh reading of the clock, and is left as the last.
template <class TryTake>
bool spin_for_lock(wait_queue& queue, fairness order, bool is_first, nanoseconds& time,
                   TryTake try_take) {
  constexpr nanoseconds first_pause = 50;
  constexpr nanoseconds longest_pause = 400;
  constexpr int spins_per_measurement = 16;

  const nanoseconds allowance = queue.spin.allowance();
  const nanoseconds start = time;
  spinner_place place(queue);
  const bool is_busy =
      queue.spin.heat() == lock_spin_budget::hot || queue.has_flag(queue_flag::spinners);
  if (is_busy && !is_first && !place.take()) return false;
  if (queue.admits_newcomer(order) && order != fairness::fifo &&
      (queue.spin.heat() != 0 || one_in(spins_per_measurement, start))) {
    time = measure_heat(queue, start);
    if (queue.spin.heat() == lock_spin_budget::hot)
      time = pause_for(start, lock_spin_budget::longest);
  }

  const nanoseconds tries_from = time;
  for (nanoseconds pause = first_pause;; pause = std::min(2 * pause, longest_pause)) {
    if (!is_first && !queue.admits_newcomer(order)) return false;
    if (try_take()) {
      queue.spin.record_success(time - tries_from);
      return true;
    }
    if (time - tries_from >= allowance) break;
    // On a quiet lock the first few looks need no place, so the shortest waits do not pay for
    // counting.
    if (!is_first && pause == longest_pause && !place.take()) return false;
    time = pause_for(time, pause);
  }
  queue.spin.record_failure();
  return false;
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
