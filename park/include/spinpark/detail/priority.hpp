// The waiting thread's real-time priority, which decides its place in line and forbids it to spin
// or yield.
//
// Only the kernel knows it, and anyone may change it at any time. So a wait asks before it sleeps
// or yields, and a short spin goes by the last answer. So does a wait that follows another too
// closely for the thread to have changed its policy in between, since there the call's cost would
// show.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/confinement.hpp>
#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/thread_history.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// A confined process may not ask, so it goes by the priority that glibc has recorded, from thread
// attributes and pthread_setschedparam(). This is its offset from the thread pointer, or zero.
[[gnu::visibility("hidden")]] inline std::atomic<std::ptrdiff_t> recorded_priority_offset{0};

// Lives for one wait, and asks at most once.
class caller_priority {
 public:
  // A fiber does not block its thread, so it has no priority.
  explicit caller_priority(nanoseconds start, bool is_fiber = false) noexcept
      : start_(start), level_(is_fiber ? 0 : unknown), is_fiber_(is_fiber) {}

  // As scheduling_priority().
  int level() noexcept {
    if (level_ == unknown) level_ = is_confined.load(relaxed) ? recorded_level() : ask();
    return level_;
  }

  // May be out of date.
  bool seems_ordinary() noexcept { return (level_ == unknown && was_ordinary()) || level() == 0; }

  void end_wait(nanoseconds time) noexcept {
    if (!is_fiber_ && (level_ == 0 || answer_holds()))
      own_history().waited_until.store(time, relaxed);
  }

 private:
  static constexpr int unknown = -1;
  static constexpr std::memory_order relaxed = std::memory_order_relaxed;
  static constexpr nanoseconds shortest_change = 3 * microsecond;
  static constexpr nanoseconds life_of_an_answer = millisecond;  // Others can change it too.

  static bool was_ordinary() noexcept {
    return own_history().ordinary_thread.load(relaxed) == thread_pointer();
  }

  [[nodiscard]] bool answer_holds() const noexcept {
    return was_ordinary() && start_ - own_history().waited_until.load(relaxed) < shortest_change &&
           start_ - own_history().asked_at.load(relaxed) < life_of_an_answer;
  }

  [[nodiscard]] int ask() const noexcept {
    if (answer_holds()) return 0;
    const int level = scheduling_priority();
    own_history().ordinary_thread.store(level == 0 ? thread_pointer() : 0, relaxed);
    own_history().asked_at.store(start_, relaxed);
    return level;
  }

  static int recorded_level() noexcept {
    const auto offset = static_cast<std::uintptr_t>(recorded_priority_offset.load(relaxed));
    if (offset == 0) return 0;
    return __atomic_load_n(reinterpret_cast<const int*>(thread_pointer() + offset),
                           __ATOMIC_RELAXED);
  }

  nanoseconds start_;
  int level_;
  bool is_fiber_;
};

// Lets another thread have the CPU. A real-time thread's yield would not run one of lower priority,
// and a deadline thread's would forfeit its period, so those sleep for a moment.
inline void give_way() noexcept {
  caller_priority priority(now());
  if (priority.level() == 0) {
    yield_cpu();
    priority.end_wait(now());
  } else {
    futex_nap(20 * microsecond);
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
