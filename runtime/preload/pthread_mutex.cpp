// pthread_mutex_*: each call goes to our engine or, by the mutex's kind, on to glibc.
#include <cstring>

#include "entry_points.hpp"
#include "forwarding.hpp"
#include "posix_mutex.hpp"
#include "recorded_calls.hpp"

namespace spinpark::detail {
namespace {

using mutex_call = next_function<int(pthread_mutex_t*)>;

constinit recorded_init<next_function<int(pthread_mutex_t*, const pthread_mutexattr_t*)>> next_init{
    "pthread_mutex_init"};
constinit mutex_call next_destroy{"pthread_mutex_destroy"};
constinit recorded_blocking<mutex_call> next_lock{"pthread_mutex_lock"};
constinit mutex_call next_trylock{"pthread_mutex_trylock"};
constinit mutex_call next_unlock{"pthread_mutex_unlock"};
constinit mutex_call next_consistent{"pthread_mutex_consistent"};
constinit recorded_blocking<next_function<int(pthread_mutex_t*, const timespec*)>> next_timedlock{
    "pthread_mutex_timedlock"};
constinit recorded_blocking<next_function<int(pthread_mutex_t*, clockid_t, const timespec*)>>
    next_clocklock{"pthread_mutex_clocklock"};
constinit next_function<int(const pthread_mutex_t*, int*)> next_getprioceiling{
    "pthread_mutex_getprioceiling"};
constinit next_function<int(pthread_mutex_t*, int, int*)> next_setprioceiling{
    "pthread_mutex_setprioceiling"};

// Apart, so that the fast paths need no stack frame.
[[gnu::noinline]] int lock_any_kind(pthread_mutex_t* mutex) {
  return posix_mutex(mutex).is_ours() ? posix_mutex(mutex).lock() : next_lock(mutex);
}

[[gnu::noinline]] int unlock_any_kind(pthread_mutex_t* mutex) {
  return posix_mutex(mutex).is_ours() ? posix_mutex(mutex).unlock() : next_unlock(mutex);
}

int kind_in(const pthread_mutexattr_t* attributes) {
  int kind = PTHREAD_MUTEX_NORMAL;
  if (attributes != nullptr) std::memcpy(&kind, attributes, sizeof kind);
  return kind;
}

[[gnu::always_inline]] inline int initialize(pthread_mutex_t* mutex, int kind) {
  posix_mutex(mutex).initialize(kind);
  record_init(mutex, pthread_type::mutex);
  return 0;
}

[[gnu::noinline]] int init_before_libc_matches(pthread_mutex_t* mutex,
                                               const pthread_mutexattr_t* attributes) {
  return libc_matches() ? initialize(mutex, kind_in(attributes)) : next_init(mutex, attributes);
}

[[gnu::noinline]] int try_lock_any_kind(pthread_mutex_t* mutex) {
  return posix_mutex(mutex).is_ours() ? posix_mutex(mutex).try_lock() : next_trylock(mutex);
}

bool is_ours_to_wait_for(pthread_mutex_t* mutex) {
  return posix_mutex(mutex).is_ours() && !posix_mutex(mutex).may_be_held_by_another_process();
}

[[gnu::noinline]] int timed_lock_any_kind(pthread_mutex_t* mutex, const timespec* when) {
  return is_ours_to_wait_for(mutex) ? posix_mutex(mutex).lock(when) : next_timedlock(mutex, when);
}

[[gnu::noinline]] int clock_lock_any_kind(pthread_mutex_t* mutex, clockid_t clock,
                                          const timespec* when) {
  if (!is_ours_to_wait_for(mutex)) return next_clocklock(mutex, clock, when);
  return is_supported_clock(clock) ? posix_mutex(mutex).lock(when, clock) : EINVAL;
}

}  // namespace
}  // namespace spinpark::detail

using namespace spinpark::detail;

[[gnu::aligned(64)]] int spinpark_pthread_mutex_init(pthread_mutex_t* mutex,
                                                     const pthread_mutexattr_t* attributes) {
  const int kind = kind_in(attributes);
  if (!posix_mutex::can_initialize(kind)) [[unlikely]] {
    return next_init(mutex, attributes);
  }
  if (!libc_has_matched()) [[unlikely]] {
    return init_before_libc_matches(mutex, attributes);
  }
  return initialize(mutex, kind);
}

// Ours and glibc's do the same, so this need not wait for libc to be checked.
[[gnu::aligned(64)]] int spinpark_pthread_mutex_destroy(pthread_mutex_t* mutex) {
  int error = 0;
  if (!libc_has_matched() || !posix_mutex(mutex).destroy_if_unused()) [[unlikely]] {
    error = next_destroy(mutex);
  }
  if (error == 0) record_new_life(mutex);
  return error;
}

[[gnu::aligned(64)]] int spinpark_pthread_mutex_lock(pthread_mutex_t* mutex) {
  return recorded_fast_lock(
      mutex, [=] { return next_lock(mutex); }, [=] { return lock_any_kind(mutex); });
}

[[gnu::aligned(64)]] int spinpark_pthread_mutex_unlock(pthread_mutex_t* mutex) {
  return recorded_unlock(
      mutex, [=]() __attribute__((always_inline)) {
        return posix_mutex(mutex).fast_unlock([=] { return next_unlock(mutex); },
                                              [=] { return unlock_any_kind(mutex); });
      });
}

[[gnu::aligned(64)]] int spinpark_pthread_mutex_trylock(pthread_mutex_t* mutex) {
  return recorded_lock<attempt::may_fail>(mutex, lock_mode::exclusive, [=] {
    return posix_mutex(mutex).fast_lock<lock_form::trying>(
        [=] { return next_trylock(mutex); }, [=] { return try_lock_any_kind(mutex); });
  });
}

[[gnu::aligned(64)]] int spinpark_pthread_mutex_timedlock(pthread_mutex_t* mutex,
                                                          const timespec* when) {
  return recorded_lock<attempt::may_fail>(mutex, lock_mode::exclusive, [=] {
    return posix_mutex(mutex).fast_lock<lock_form::timed>(
        [=] { return next_timedlock(mutex, when); },
        [=] { return timed_lock_any_kind(mutex, when); });
  });
}

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_mutex_clocklock(pthread_mutex_t* mutex,
                                                                         clockid_t clock,
                                                                         const timespec* when) {
  return recorded_lock<attempt::may_fail>(mutex, lock_mode::exclusive, [=] {
    const auto any_kind = [=] { return clock_lock_any_kind(mutex, clock, when); };
    if (!is_supported_clock(clock)) [[unlikely]] {
      return any_kind();
    }
    return posix_mutex(mutex).fast_lock<lock_form::timed>(
        [=] { return next_clocklock(mutex, clock, when); }, any_kind);
  });
}

// These three mean something only for glibc's kinds, and it gives EINVAL for ours.

SPINPARK_ENTRY int spinpark_pthread_mutex_consistent(pthread_mutex_t* mutex) {
  return next_consistent(mutex);
}

SPINPARK_ENTRY int spinpark_pthread_mutex_getprioceiling(const pthread_mutex_t* mutex,
                                                         int* ceiling) {
  return next_getprioceiling(mutex, ceiling);
}

SPINPARK_ENTRY int spinpark_pthread_mutex_setprioceiling(pthread_mutex_t* mutex, int ceiling,
                                                         int* old_ceiling) {
  return next_setprioceiling(mutex, ceiling, old_ceiling);
}

SPINPARK_EXPORT(pthread_mutex_init, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT(pthread_mutex_destroy, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT(pthread_mutex_lock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT(pthread_mutex_unlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_mutex_trylock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_mutex_timedlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_mutex_clocklock, "GLIBC_2.30");
SPINPARK_EXPORT_MERGED(pthread_mutex_consistent, SPINPARK_GLIBC_2_12);
SPINPARK_EXPORT_OLD(pthread_mutex_consistent, pthread_mutex_consistent_np, SPINPARK_GLIBC_2_4);
SPINPARK_EXPORT_MERGED(pthread_mutex_getprioceiling, SPINPARK_GLIBC_2_4);
SPINPARK_EXPORT_MERGED(pthread_mutex_setprioceiling, SPINPARK_GLIBC_2_4);
