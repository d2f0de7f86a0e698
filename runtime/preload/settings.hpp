// What the preload learns at start-up: see startup.cpp.
#pragma once

#include <sys/types.h>
#include <array>
#include <atomic>
#include <cstddef>
#include <string_view>

#include <spinpark/detail/platform.hpp>
#include <spinpark/fairness.hpp>

namespace spinpark::detail {

enum class libc_verdict { matches, unchecked, differs };

struct alignas(64) preload_settings {
  // Where glibc keeps a thread's id, from the thread pointer; zero if unknown. Reading glibc's own
  // copy keeps us in step with it through every kind of fork.
  std::atomic<std::ptrdiff_t> thread_id_offset{0};
  // The same while the fast path may be taken, else zero: one load answers both questions.
  std::atomic<std::ptrdiff_t> fast_path_offset{0};
  // Where glibc keeps a thread's cancellation state, likewise.
  std::atomic<std::ptrdiff_t> cancellation_offset{0};
  std::atomic<fairness> order{fairness::bounded};
  std::atomic<libc_verdict> libc{libc_verdict::unchecked};  // See libc_check.hpp.
  // Which of a condition's bytes the running libc keeps its flags at. Set before `libc` matches.
  std::atomic<std::uint8_t> condition_flags_offset{0};
  std::atomic<bool> will_never_count_forwarded{false};  // Unknown until the constructor has run.
  std::atomic<std::uintptr_t> decider{0};               // The thread that checks libc.
  bool prints_at_exit = false;
  // These two are written once, at start-up. "glibc" if we have stepped aside, and then why: one
  // word that ends in a null, such as a library's name.
  std::string_view policy = "adaptive";
  std::array<char, 48> reason{};
};

inline constinit preload_settings settings;

// From now on, waits make only the system calls of glibc's own locks.
void confine() noexcept;

inline std::string_view policy_in_force() noexcept { return settings.policy; }
// Empty unless we have.
inline std::string_view reason_for_stepping_aside() noexcept { return settings.reason.data(); }

inline fairness lock_order() noexcept { return settings.order.load(std::memory_order_relaxed); }

inline pid_t thread_id_at(std::ptrdiff_t offset) noexcept {
  return *reinterpret_cast<const pid_t*>(thread_pointer() + static_cast<std::uintptr_t>(offset));
}

inline pid_t this_thread_id() noexcept {
  const std::ptrdiff_t offset = settings.thread_id_offset.load(std::memory_order_relaxed);
  return offset != 0 ? thread_id_at(offset) : static_cast<pid_t>(system_call(SYS_gettid));
}

}  // namespace spinpark::detail
