// What a thread has learned in its waits. These are hints, in a table and not in thread-local
// storage, which a library that is loaded late gets from malloc. Threads that share an entry only
// blur each other's history.
#pragma once

#include <array>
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
  // Of waits on objects that have no history: semaphores, and conditions that serve one wait.
  event_history new_events;
};

[[gnu::visibility("hidden")]] inline constinit std::array<thread_history, 256> thread_histories{};

inline thread_history& own_history() noexcept {
  constexpr std::uint64_t golden_ratio = 0x9e3779b97f4a7c15;
  return thread_histories[(thread_pointer() >> 12) * golden_ratio >> 56];
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
