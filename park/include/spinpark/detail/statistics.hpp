// Counts of slow-path events, kept when asked for. The preload always keeps most, for
// `spinpark status`.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/platform.hpp>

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

#if defined(SPINPARK_DETAIL_PRELOAD)

// The frequent events, on a cache line for each thread. Stacks are evenly spaced, so with a prime
// number of rows few threads share one.
struct thread_counts {
  static constexpr auto kinds = static_cast<std::size_t>(event::stall);

  struct alignas(64) row {
    std::array<std::atomic<std::uint64_t>, kinds> counts;
  };

  // Unless exact counts were asked for, threads that share a row may lose a few. That spares an
  // atomic, which would often fall inside the critical section.
  static void add(event what) noexcept {
    auto& own = rows[(thread_pointer() >> 12) % rows.size()].counts[static_cast<std::size_t>(what)];
    const std::uint64_t before = own.load(std::memory_order_relaxed);
    if (before == 0) are_used.store(true, std::memory_order_relaxed);
    if (process_statistics.enabled.load(std::memory_order_relaxed)) [[unlikely]] {
      own.fetch_add(1, std::memory_order_relaxed);
    } else {
      own.store(before + 1, std::memory_order_relaxed);
    }
  }

  static std::uint64_t total(std::size_t kind) noexcept {
    std::uint64_t sum = process_statistics.counts[kind].load(std::memory_order_relaxed);
    if (kind >= kinds) return sum;
    for (const row& each : rows) sum += each.counts[kind].load(std::memory_order_relaxed);
    return sum;
  }

  static inline constinit std::atomic<bool> are_used{false};
  static inline constinit std::array<row, 251> rows{};
};

#endif

inline void count(event what) noexcept {
#if defined(SPINPARK_DETAIL_PRELOAD)
  if (what < event::stall) return thread_counts::add(what);
  if (what == event::stall) {
    process_statistics.counts[static_cast<std::size_t>(what)].fetch_add(1,
                                                                        std::memory_order_relaxed);
    return;
  }
#endif
  if (process_statistics.enabled.load(std::memory_order_relaxed)) [[unlikely]] {
    auto& total = process_statistics.counts[static_cast<std::size_t>(what)];
    total.fetch_add(1, std::memory_order_relaxed);
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
