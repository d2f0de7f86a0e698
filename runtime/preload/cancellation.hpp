// Makes a system call of ours a cancellation point, as glibc does for its own.
#pragma once

#include <pthread.h>
#include <semaphore.h>
#include <cerrno>
#include <cstdint>

#include "settings.hpp"

namespace spinpark::detail {

// Whether pthread_cancel() has decided to signal this thread, and the signal has yet to arrive.
// Only a hint, since the bits are private to glibc.
inline bool cancellation_is_in_flight() noexcept {
  constexpr std::int32_t begun = 4;
  constexpr std::int32_t arrived = 8;
  const std::ptrdiff_t offset = settings.cancellation_offset.load(std::memory_order_relaxed);
  if (offset == 0) return false;
  const auto* state =
      reinterpret_cast<const std::int32_t*>(thread_pointer() + static_cast<std::uintptr_t>(offset));
  return (__atomic_load_n(state, __ATOMIC_RELAXED) & (begun | arrived)) == begun;
}

// Before glibc 2.41, a late signal cancels the thread in its next blocking call, even if it has
// disabled cancellation by then. glibc's own cancellation points wait for the signal before they
// return, and pthread_setcanceltype() does not. So we pass through one that has no other effect.
[[gnu::cold]] inline void await_cancellation_signal() {
  const int error = errno;
  sem_t empty;
  sem_init(&empty, 0, 0);
  const timespec long_ago{};
  sem_timedwait(&empty, &long_ago);
  errno = error;
}

// `type` receives the thread's own type of cancellation, for a cleanup handler to restore: a signal
// handler may jump out of the call.
template <class Call>
void call_cancellably(int& type, Call call) {
  // Not through the PLT, which has no unwind tables on aarch64: a cancellation that struck there
  // would skip the caller's destructors and cleanup handlers.
  int (*const volatile restore_type)(int, int*) = pthread_setcanceltype;
  // glibc 2.41 as released unwinds twice if the switch finds a request whose signal has yet to
  // come.
  pthread_testcancel();
  // NOLINTNEXTLINE(*-thread-canceltype-asynchronous)
  pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, &type);
  call();
  restore_type(type, nullptr);
  if (cancellation_is_in_flight()) await_cancellation_signal();
}

}  // namespace spinpark::detail
