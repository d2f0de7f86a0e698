// The faults that the seam injects. They live in a library of their own, which the soak program and
// its copy of the preload share. Nothing here takes a lock or orders memory.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>

#include <spinpark/version.hpp>

namespace spinpark::detail {
class node_pool;
struct statistics;
}  // namespace spinpark::detail

#pragma GCC visibility push(default)

namespace soak {

// Which of the engine's own timers may end a sleep. They would turn a lost wake-up into a delay.
enum class timers { all, not_on_nodes, none };

// Shorter than any period of the watchdog, which is how the two kinds of deadline are told apart.
inline constexpr std::chrono::microseconds longest_timed_wait{3000};
// Long enough for the watchdog to pass the stalled waiter.
inline constexpr std::chrono::milliseconds stall_length{80};

// Each number is "one time in", and zero is never.
struct fault_rates {
  int delay = 0;
  int favoured_places = 0;  // Places in the code at which every other pass is delayed.
  int stall = 0;            // Of the delays.
  int spurious_return = 0;
  int failed_mapping = 0;
  timers allowed = timers::all;
  bool loses_wake_ups = false;  // All of them. No lock survives it, so no seed chooses it.
};

enum class fault {
  delay,
  stall,
  spurious_return,
  failed_mapping,
  signal,
  cancellation,
  fork,
  kinds
};

// Call while the process has one thread.
void begin_faults(std::uint64_t seed, const fault_rates& rates) noexcept;
void allow_all_timers() noexcept;
void record(fault injected) noexcept;
std::uint64_t total(fault injected) noexcept;

// Fit for a signal handler, and no cancellation point.
void nap(std::chrono::nanoseconds length);

// ---- For the seam. A cancellation may unwind through those that futex_wait() calls.

void maybe_delay();
bool returns_spuriously();
bool wake_up_is_lost() noexcept;
bool timer_may_fire(const void* word, std::int64_t nanoseconds_left);
bool mapping_fails() noexcept;
void note_mapping(const void* memory, std::size_t bytes) noexcept;
void note_nodes(const void* memory, std::size_t bytes) noexcept;
bool is_in_wait_node(std::uintptr_t address);

// The preload's own copies of the engine's variables; null unless it is loaded.
// Unmangled, since Clang would tag the names in some files and not in others.
extern "C" {
extern spinpark::detail::node_pool* preload_nodes;
extern spinpark::detail::statistics* preload_statistics;
extern std::atomic<int>* preload_cpus;
}

}  // namespace soak

#pragma GCC visibility pop
