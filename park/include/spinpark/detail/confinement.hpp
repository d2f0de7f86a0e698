// What the process may use. Apart from process.hpp, which sets it, since a release reads it.
#pragma once

#include <atomic>

#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Whether only the system calls and futex operations of glibc's own locks may be made. The preload
// sets it under SPINPARK_POLICY=park, or when the program sandboxes itself, with locks in use.
[[gnu::visibility("hidden")]] inline std::atomic<bool> is_confined{false};

// By the affinity and the cgroup's quota.
[[gnu::visibility("hidden")]] inline std::atomic<int> usable_cpus{1};

// With few, a waiter that spins is much of the machine, and seldom has company.
inline bool has_many_cpus() noexcept { return usable_cpus.load(std::memory_order_relaxed) > 4; }

}  // namespace spinpark::inline SPINPARK_ABI::detail
