// Making mutexes, conditions and deadlines of every kind. Needs libc alone, so guests use it too.
#pragma once

#include <linux/futex.h>
#include <pthread.h>
#include <sys/syscall.h>
#include <unistd.h>

#include <array>
#include <chrono>
#include <ctime>

namespace test {

using namespace std::chrono_literals;

struct mutex_kind {
  const char* name;
  int type = PTHREAD_MUTEX_NORMAL;
  int robustness = PTHREAD_MUTEX_STALLED;
  int protocol = PTHREAD_PRIO_NONE;
  int sharing = PTHREAD_PROCESS_PRIVATE;
};

inline constexpr mutex_kind normal{.name = "normal"};
inline constexpr mutex_kind adaptive{.name = "adaptive", .type = PTHREAD_MUTEX_ADAPTIVE_NP};
inline constexpr mutex_kind recursive{.name = "recursive", .type = PTHREAD_MUTEX_RECURSIVE};
inline constexpr mutex_kind checking{.name = "error-checking", .type = PTHREAD_MUTEX_ERRORCHECK};
inline constexpr mutex_kind robust{.name = "robust", .robustness = PTHREAD_MUTEX_ROBUST};
inline constexpr mutex_kind inheriting{.name = "inheriting", .protocol = PTHREAD_PRIO_INHERIT};
inline constexpr mutex_kind protecting{.name = "protecting", .protocol = PTHREAD_PRIO_PROTECT};
inline constexpr mutex_kind shared{.name = "process-shared", .sharing = PTHREAD_PROCESS_SHARED};

inline constexpr std::array replaced_kinds{normal, adaptive, recursive, checking};
// A priority-protected mutex can be locked only by a real-time thread.
inline constexpr std::array lockable_kinds{normal, adaptive,   recursive, checking,
                                           robust, inheriting, shared};

using mutex_initializer = int (*)(pthread_mutex_t*, const pthread_mutexattr_t*);
using condition_initializer = int (*)(pthread_cond_t*, const pthread_condattr_t*);

inline int initialize(pthread_mutex_t& mutex, const mutex_kind& kind,
                      mutex_initializer init = pthread_mutex_init) {
  pthread_mutexattr_t attributes;
  pthread_mutexattr_init(&attributes);
  pthread_mutexattr_settype(&attributes, kind.type);
  pthread_mutexattr_setrobust(&attributes, kind.robustness);
  pthread_mutexattr_setprotocol(&attributes, kind.protocol);
  pthread_mutexattr_setpshared(&attributes, kind.sharing);
  return init(&mutex, &attributes);
}

inline int initialize(pthread_cond_t& condition, clockid_t clock,
                      int sharing = PTHREAD_PROCESS_PRIVATE,
                      condition_initializer init = pthread_cond_init) {
  pthread_condattr_t attributes;
  pthread_condattr_init(&attributes);
  pthread_condattr_setclock(&attributes, clock);
  pthread_condattr_setpshared(&attributes, sharing);
  return init(&condition, &attributes);
}

inline std::chrono::nanoseconds now(clockid_t clock) {
  timespec time{};
  clock_gettime(clock, &time);
  return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
}

inline timespec to_timespec(std::chrono::nanoseconds time) { return {time / 1s, time % 1s / 1ns}; }

inline timespec after(std::chrono::nanoseconds delay, clockid_t clock = CLOCK_REALTIME) {
  return to_timespec(now(clock) + delay);
}

// A sleep that a signal handler or a sandbox can use, and that is no cancellation point.
inline void nap(std::chrono::nanoseconds length) {
  int word = 0;
  const timespec timeout = to_timespec(length);
  syscall(SYS_futex, &word, FUTEX_WAIT_PRIVATE, 0, &timeout);
}

}  // namespace test
