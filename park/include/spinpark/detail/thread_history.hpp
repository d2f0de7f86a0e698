// What a thread has learned in its waits. These are hints, in a table and not in thread-local
// storage, which a library that is loaded late gets from malloc. Threads that share an entry only
// blur each other's history.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/event_history.hpp>
#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

struct alignas(64) thread_history {
  // For caller_priority: the thread, if it was ordinary when it asked, and its last wait's end.
  atomic<std::uintptr_t> ordinary_thread;
  atomic<nanoseconds> asked_at;
  atomic<nanoseconds> waited_until;
  // For wait_policy.
  atomic<nanoseconds> contended_until;
  atomic<nanoseconds> turn_began;  // When it last got a lock as the first waiter.
  atomic<std::uint32_t> cohort_roll;
  atomic<int> frequency;  // Rises with each contended wait that follows the last closely.
  // How many sleepers its next release of a mutex should wake, after a broadcast; or zero.
  atomic<int> sleepers_to_wake;
  // Of waits on objects that have no history: semaphores, and conditions that serve one wait.
  event_history new_events;
};

[[gnu::visibility("hidden")]] inline constinit std::array<thread_history, 256> thread_histories{};

inline std::size_t hash_to_byte(std::uint64_t value) noexcept {
  constexpr std::uint64_t golden_ratio = 0x9e3779b97f4a7c15;
  return value * golden_ratio >> 56;
}

inline thread_history& own_history() noexcept {
  return thread_histories[hash_to_byte(thread_pointer() >> 12)];
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
