// What the engine sets up once in each program or library that contains it. Locks work before
// this has run; they only do not spin.
#pragma once

#include <pthread.h>
#include <atomic>
#include <cstddef>
#include <limits>

#include <spinpark/detail/confinement.hpp>
#include <spinpark/detail/cpu_allowance.hpp>
#include <spinpark/detail/linkage.hpp>
#include <spinpark/detail/node_pool.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

[[gnu::visibility("hidden")]] inline std::atomic<bool> spinning_allowed{false};
// By the affinity alone.
[[gnu::visibility("hidden")]] inline std::atomic<int> allowed_cpus{1};
// The size of pool at which sleepers would fill the process's futex table. Only the preload sets
// it: a linked lock may be shared with code from a release that wakes no other table.
[[gnu::visibility("hidden")]] inline std::atomic<std::size_t> nodes_in_a_crowd{
    std::numeric_limits<std::size_t>::max()};

inline bool has_had_a_crowd() noexcept {
  return !is_confined.load(std::memory_order_relaxed) &&
         process_nodes.capacity() >= nodes_in_a_crowd.load(std::memory_order_relaxed);
}

inline bool may_spin() noexcept { return spinning_allowed.load(std::memory_order_relaxed); }

// In a fork child, the parent's waiters are still linked but will never run. Marking them lets the
// child pass them at once. It is only a hint: after a fork that runs no handlers they are found
// as stalled, and a live waiter marked by mistake is still woken.
[[gnu::visibility("hidden")]] inline void mark_orphans() noexcept {
  process_nodes.for_each_in_use([](wait_node& node) { node.state.fetch_or(node_bit::orphan); });
}

[[gnu::visibility("hidden")]] inline bool watch_for_orphans() noexcept {
  return pthread_atfork(nullptr, nullptr, mark_orphans) == 0;
}

[[gnu::visibility("hidden")]] inline void count_cpus() noexcept {
  const int allowed = count_allowed_cpus();
  const int usable = count_usable_cpus(allowed);
  allowed_cpus.store(allowed, std::memory_order_relaxed);
  usable_cpus.store(usable, std::memory_order_relaxed);
  spinning_allowed.store(usable > 1, std::memory_order_relaxed);
}

// The preload first looks at its policy.
#if defined(SPINPARK_DETAIL_DEFINES) && !defined(SPINPARK_DETAIL_PRELOAD)
[[gnu::visibility("hidden"), gnu::used]] inline const bool process_is_prepared =
    (count_cpus(), watch_for_orphans());
#endif

}  // namespace spinpark::inline SPINPARK_ABI::detail
