// The waiting thread's real-time priority, which decides its place in line and forbids it to spin
// or yield.
//
// Only the kernel knows it, and anyone may change it at any time. So a wait asks before it sleeps
// or yields, where one more system call is lost in the cost. A short spin goes by the last answer.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/confinement.hpp>
#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// For tables of hints about threads. Threads that share an entry only blur each other's history.
inline constexpr std::size_t thread_hint_count = 256;

inline std::size_t thread_hint_index() noexcept {
  constexpr std::uint64_t golden_ratio = 0x9e3779b97f4a7c15;
  return ((thread_pointer() >> 12) * golden_ratio >> 56) % thread_hint_count;
}

// A confined process may not ask, so it goes by the priority that glibc has recorded, from thread
// attributes and pthread_setschedparam(). This is its offset from the thread pointer, or zero.
[[gnu::visibility("hidden")]] inline std::atomic<std::ptrdiff_t> recorded_priority_offset{0};

// Lives for one wait, and asks at most once.
class caller_priority {
 public:
  caller_priority() noexcept = default;
  // A fiber does not block its thread, so it has no priority.
  explicit caller_priority(bool is_fiber) noexcept : level_(is_fiber ? 0 : unknown) {}

  // As scheduling_priority().
  int level() noexcept {
    if (level_ == unknown) level_ = ask();
    return level_;
  }

  // May be out of date.
  bool seems_ordinary() noexcept {
    return (level_ == unknown && last_ordinary().load(std::memory_order_relaxed) == tag()) ||
           level() == 0;
  }

 private:
  static constexpr int unknown = -1;

  static std::uint32_t tag() noexcept {
    return static_cast<std::uint32_t>(thread_pointer() >> 11) | 1;
  }

  static atomic<std::uint32_t>& last_ordinary() noexcept { return ordinary_[thread_hint_index()]; }

  static int ask() noexcept {
    if (is_confined.load(std::memory_order_relaxed)) {
      const auto offset =
          static_cast<std::uintptr_t>(recorded_priority_offset.load(std::memory_order_relaxed));
      return offset != 0 ? __atomic_load_n(reinterpret_cast<const int*>(thread_pointer() + offset),
                                           __ATOMIC_RELAXED)
                         : 0;
    }
    const int level = scheduling_priority();
    const std::uint32_t remembered = level == 0 ? tag() : 0;
    if (last_ordinary().load(std::memory_order_relaxed) != remembered) {
      last_ordinary().store(remembered, std::memory_order_relaxed);
    }
    return level;
  }

  [[gnu::visibility(
      "hidden")]] static inline constinit std::array<atomic<std::uint32_t>, thread_hint_count>
      ordinary_{};
  int level_ = unknown;
};

// Lets another thread have the CPU. A real-time thread's yield would not run one of lower priority,
// and a deadline thread's would forfeit its period, so those sleep for a moment.
inline void give_way() noexcept {
  if (caller_priority().level() == 0) {
    yield_cpu();
  } else {
    futex_nap(20 * microsecond);
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
