// Tells a program's ThreadSanitizer what this library does. The library is normally built without
// the sanitizer, so it looks for one through weak symbols.
#pragma once

#include <spinpark/detail/tracing/annotations.hpp>

#ifndef SPINPARK_DETAIL_TSAN
extern "C" {
[[gnu::weak]] void __tsan_mutex_destroy(void* lock, unsigned flags);
[[gnu::weak]] void __tsan_mutex_pre_lock(void* lock, unsigned flags);
[[gnu::weak]] void __tsan_mutex_post_lock(void* lock, unsigned flags, int recursion);
[[gnu::weak]] int __tsan_mutex_pre_unlock(void* lock, unsigned flags);
[[gnu::weak]] void __tsan_mutex_post_unlock(void* lock, unsigned flags);
[[gnu::weak]] void __tsan_acquire(void* object);
[[gnu::weak]] void __tsan_release(void* object);
}
#endif

namespace spinpark::detail::sanitizer {

// The sanitizer's own values.
inline constexpr unsigned write_lock = 0;
inline constexpr unsigned read_lock = 1U << 3;
inline constexpr unsigned may_fail = 1U << 4;
inline constexpr unsigned failed = 1U << 5;

#ifdef SPINPARK_DETAIL_TSAN
// The engine is instrumented, and reports for itself.
inline bool needs_reports() noexcept { return false; }
inline bool is_present() noexcept { return true; }
#else
inline bool needs_reports() noexcept { return __tsan_mutex_pre_lock != nullptr; }
inline bool is_present() noexcept { return needs_reports(); }
#endif

template <class Acquire>
[[gnu::always_inline]] inline bool acquire(void* lock, unsigned flags, Acquire take) noexcept {
  if (!needs_reports()) [[likely]] {
    return take();
  }
  __tsan_mutex_pre_lock(lock, flags);
  const bool taken = take();
  __tsan_mutex_post_lock(lock, flags | (taken ? 0 : failed), 0);
  return taken;
}

template <class Release>
[[gnu::always_inline]] inline void release(void* lock, unsigned flags, Release let_go) noexcept {
  if (!needs_reports()) [[likely]] {
    return let_go();
  }
  __tsan_mutex_pre_unlock(lock, flags);
  let_go();
  __tsan_mutex_post_unlock(lock, flags);
}

// So that a new lock at this address does not inherit this one's place in the lock order.
inline void forget(void* lock) noexcept {
  if (is_present()) __tsan_mutex_destroy(lock, 0);
}

inline void before_post(void* semaphore) noexcept {
  if (needs_reports()) __tsan_release(semaphore);
}

inline void after_wait(void* semaphore) noexcept {
  if (needs_reports()) __tsan_acquire(semaphore);
}

}  // namespace spinpark::detail::sanitizer
