// What Clang's thread-safety analysis, ThreadSanitizer and the profiler need to see our types as
// locks.
#pragma once

#include <cstdio>
#include <cstdlib>

#include <spinpark/detail/linkage.hpp>
#include <spinpark/detail/tracing/recording.hpp>

#if defined(__clang__)
#define SPINPARK_DETAIL_ANALYSIS(attribute) __attribute__((attribute))
#else
#define SPINPARK_DETAIL_ANALYSIS(attribute)
#endif

#define SPINPARK_CAPABILITY(kind) SPINPARK_DETAIL_ANALYSIS(capability(kind))
#define SPINPARK_SCOPED_CAPABILITY SPINPARK_DETAIL_ANALYSIS(scoped_lockable)
#define SPINPARK_GUARDED_BY(lock) SPINPARK_DETAIL_ANALYSIS(guarded_by(lock))
#define SPINPARK_REQUIRES(...) SPINPARK_DETAIL_ANALYSIS(requires_capability(__VA_ARGS__))
#define SPINPARK_REQUIRES_SHARED(...) \
  SPINPARK_DETAIL_ANALYSIS(requires_shared_capability(__VA_ARGS__))
#define SPINPARK_ACQUIRE(...) SPINPARK_DETAIL_ANALYSIS(acquire_capability(__VA_ARGS__))
#define SPINPARK_ACQUIRE_SHARED(...) \
  SPINPARK_DETAIL_ANALYSIS(acquire_shared_capability(__VA_ARGS__))
#define SPINPARK_TRY_ACQUIRE(...) SPINPARK_DETAIL_ANALYSIS(try_acquire_capability(__VA_ARGS__))
#define SPINPARK_TRY_ACQUIRE_SHARED(...) \
  SPINPARK_DETAIL_ANALYSIS(try_acquire_shared_capability(__VA_ARGS__))
#define SPINPARK_RELEASE(...) SPINPARK_DETAIL_ANALYSIS(release_capability(__VA_ARGS__))
#define SPINPARK_RELEASE_SHARED(...) \
  SPINPARK_DETAIL_ANALYSIS(release_shared_capability(__VA_ARGS__))
#define SPINPARK_NO_THREAD_SAFETY_ANALYSIS SPINPARK_DETAIL_ANALYSIS(no_thread_safety_analysis)

#ifdef SPINPARK_DETAIL_TSAN
#include <sanitizer/tsan_interface.h>

#include <spinpark/detail/waiter.hpp>
#endif

namespace spinpark::inline SPINPARK_ABI::detail {

[[noreturn, gnu::cold, gnu::visibility("hidden")]] void report_misuse(const char* what) noexcept;

#if defined(SPINPARK_DETAIL_DEFINES)
SPINPARK_DETAIL_ONCE void report_misuse(const char* what) noexcept {
  std::fprintf(stderr, "spinpark: %s\n", what);
  std::abort();
}
#endif

// For what the standard leaves undefined. The condition is evaluated only in a debug build.
template <class IsMisuse>
void abort_on_misuse([[maybe_unused]] IsMisuse is_misuse,
                     [[maybe_unused]] const char* what) noexcept {
#ifndef NDEBUG
  if (is_misuse()) report_misuse(what);
#endif
}

enum class hold { exclusive, shared };

// Runs `acquire`, which returns whether it took the lock. `may_fail` marks a try or a timed wait,
// which ThreadSanitizer leaves out of its lock-order graph.
template <class Lock, class Acquire>
[[gnu::always_inline]] inline bool annotated_acquire(Lock* lock, hold mode, bool may_fail,
                                                     Acquire acquire) noexcept {
  if (is_recording()) {
    const void* mark = nullptr;
    if constexpr (requires { lock->queue().flags; }) mark = &lock->queue().flags;
    record_attempt(lock, mode == hold::shared ? lock_mode::shared : lock_mode::exclusive, mark,
                   may_fail);
  }
#ifdef SPINPARK_DETAIL_TSAN
  const unsigned flags =
      (mode == hold::shared ? __tsan_mutex_read_lock : 0) | (may_fail ? __tsan_mutex_try_lock : 0);
  // ThreadSanitizer ignores a fiber switch made in here, so the order of the fibers on a worker,
  // which the scheduler keeps at the thread pointer, is brought up to date on either side.
  const bool is_fiber = waiter::current().is_fiber();
  if (is_fiber) __tsan_release(reinterpret_cast<void*>(thread_pointer()));
  __tsan_mutex_pre_lock(lock, flags);
  const bool taken = acquire();
  __tsan_mutex_post_lock(lock, flags | (taken ? 0 : __tsan_mutex_try_lock_failed), 0);
  if (is_fiber) __tsan_acquire(reinterpret_cast<void*>(thread_pointer()));
#else
  const bool taken = acquire();
#endif
  if (!taken && is_recording()) record_failure(lock);
  return taken;
}

template <class Release>
[[gnu::always_inline]] inline void annotated_release(void* lock, [[maybe_unused]] hold mode,
                                                     Release release) noexcept {
#ifdef SPINPARK_DETAIL_TSAN
  const unsigned flags = mode == hold::shared ? __tsan_mutex_read_lock : 0;
  __tsan_mutex_pre_unlock(lock, flags);
#endif
  if (is_recording()) {
    record_release(lock, release);
  } else {
    release();
  }
#ifdef SPINPARK_DETAIL_TSAN
  __tsan_mutex_post_unlock(lock, flags);
#endif
}

// A base for locks. Under ThreadSanitizer only, it has a destructor, so that a new lock at the same
// address does not inherit this one's place in the lock order.
struct sanitizer_lifetime {
#ifdef SPINPARK_DETAIL_TSAN
  constexpr ~sanitizer_lifetime() {
    if (!__builtin_is_constant_evaluated()) __tsan_mutex_destroy(this, 0);
  }
#endif
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
