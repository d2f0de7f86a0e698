// Counts of slow-path events, kept only when asked for.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

enum class event {
  contended,         // An acquire missed the fast path.
  spun,              // It then succeeded without queueing.
  parked,            // A lock waiter went to sleep.
  handoff,           // The first waiter asked for the next turn.
  timeout,           // A lock waiter gave up.
  condition_wait,    // A condition wait began.
  condition_parked,  // A condition waiter went to sleep.
  stall,             // A waiter that had stopped running was passed over.
  forwarded,         // The preload passed a call on to glibc.
  kinds,
};

struct statistics {
  std::atomic<bool> enabled{false};
  std::array<std::atomic<std::uint64_t>, static_cast<std::size_t>(event::kinds)> counts{};
};

[[gnu::visibility("hidden")]] inline constinit statistics process_statistics;

inline void count(event what) noexcept {
  if (process_statistics.enabled.load(std::memory_order_relaxed)) [[unlikely]] {
    auto& total = process_statistics.counts[static_cast<std::size_t>(what)];
    total.fetch_add(1, std::memory_order_relaxed);
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
