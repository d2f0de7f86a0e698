// pthread_rwlock_*: each call goes to our engine or, if the lock is process-shared, on to glibc.
#include <cstring>

#include "exports.hpp"
#include "forwarding.hpp"
#include "posix_mutex.hpp"
#include "posix_rwlock.hpp"
#include "recorded_calls.hpp"

namespace spinpark::detail {
namespace {

using plain_call = next_function<int(pthread_rwlock_t*)>;
using timed_call = next_function<int(pthread_rwlock_t*, const timespec*)>;
using clock_call = next_function<int(pthread_rwlock_t*, clockid_t, const timespec*)>;

constinit next_function<int(pthread_rwlock_t*, const pthread_rwlockattr_t*)> next_rwlock_init{
    "pthread_rwlock_init"};
constinit plain_call next_rwlock_destroy{"pthread_rwlock_destroy"};
constinit plain_call next_rwlock_unlock{"pthread_rwlock_unlock"};
constinit plain_call next_rdlock{"pthread_rwlock_rdlock"};
constinit plain_call next_wrlock{"pthread_rwlock_wrlock"};
constinit plain_call next_tryrdlock{"pthread_rwlock_tryrdlock"};
constinit plain_call next_trywrlock{"pthread_rwlock_trywrlock"};
constinit timed_call next_timedrdlock{"pthread_rwlock_timedrdlock"};
constinit timed_call next_timedwrlock{"pthread_rwlock_timedwrlock"};
constinit clock_call next_clockrdlock{"pthread_rwlock_clockrdlock"};
constinit clock_call next_clockwrlock{"pthread_rwlock_clockwrlock"};

[[gnu::constructor]] void resolve_rwlock_functions() {
  resolve_all(next_rwlock_init, next_rwlock_destroy, next_rwlock_unlock, next_rdlock, next_wrlock,
              next_tryrdlock, next_trywrlock, next_timedrdlock, next_timedwrlock, next_clockrdlock,
              next_clockwrlock);
}

bool is_ours(pthread_rwlock_t* lock) { return posix_rwlock(lock).is_ours(); }

// Apart, so that the fast paths stay small.
[[gnu::noinline]] int lock_any_kind(pthread_rwlock_t* lock, side own, plain_call& next) {
  return is_ours(lock) ? posix_rwlock(lock).lock(own) : next(lock);
}

[[gnu::noinline]] int unlock_any_kind(pthread_rwlock_t* lock) {
  if (!is_ours(lock)) return next_rwlock_unlock(lock);
  posix_rwlock(lock).unlock();
  return 0;
}

template <side Own>
int try_lock(pthread_rwlock_t* lock, plain_call& next) {
  if (posix_rwlock(lock).try_fast_lock<Own>()) return 0;
  return is_ours(lock) ? posix_rwlock(lock).try_lock(Own) : next(lock);
}

// Unlike a mutex's, a bad deadline is an error even if the lock is free. A null one never comes.
template <side Own>
int lock_until(pthread_rwlock_t* lock, clockid_t clock, const timespec* when) {
  if (when != nullptr && !(is_supported_clock(clock) && deadline::is_valid(*when))) return EINVAL;
  if (posix_rwlock(lock).try_fast_lock<Own>()) return 0;
  return posix_rwlock(lock).lock(Own, when != nullptr ? deadline::at(*when, clock) : deadline{});
}

}  // namespace
}  // namespace spinpark::detail

using namespace spinpark::detail;

SPINPARK_ENTRY int spinpark_pthread_rwlock_init(pthread_rwlock_t* lock,
                                                const pthread_rwlockattr_t* attributes) {
  struct {
    unsigned kind = PTHREAD_RWLOCK_DEFAULT_NP;
    int sharing = PTHREAD_PROCESS_PRIVATE;
  } chosen;
  static_assert(sizeof chosen == sizeof *attributes);
  if (attributes != nullptr) std::memcpy(static_cast<void*>(&chosen), attributes, sizeof chosen);
  if (!libc_matches() || chosen.sharing != PTHREAD_PROCESS_PRIVATE)
    return next_rwlock_init(lock, attributes);
  std::memset(lock, 0, sizeof *lock);
  lock->__data.__flags = chosen.kind;
  record_init(lock, pthread_type::rwlock);
  return 0;
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_destroy(pthread_rwlock_t* lock) {
  record_new_life(lock);
  return is_ours(lock) ? 0 : next_rwlock_destroy(lock);
}

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_rwlock_rdlock(pthread_rwlock_t* lock) {
  return recorded_lock(lock, lock_mode::shared, [=] {
    if (posix_rwlock(lock).try_fast_lock<side::readers>()) [[likely]] {
      return 0;
    }
    return lock_any_kind(lock, side::readers, next_rdlock);
  });
}

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_rwlock_wrlock(pthread_rwlock_t* lock) {
  return recorded_lock(lock, lock_mode::exclusive, [=] {
    if (posix_rwlock(lock).try_fast_lock<side::writers>()) [[likely]] {
      return 0;
    }
    return lock_any_kind(lock, side::writers, next_wrlock);
  });
}

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_rwlock_unlock(pthread_rwlock_t* lock) {
  return recorded_unlock(lock, [=] {
    if (!posix_rwlock(lock).is_known_ours()) [[unlikely]] {
      return unlock_any_kind(lock);
    }
    posix_rwlock(lock).unlock();
    return 0;
  });
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_tryrdlock(pthread_rwlock_t* lock) {
  return recorded_lock(lock, lock_mode::shared,
                       [=] { return try_lock<side::readers>(lock, next_tryrdlock); });
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_trywrlock(pthread_rwlock_t* lock) {
  return recorded_lock(lock, lock_mode::exclusive,
                       [=] { return try_lock<side::writers>(lock, next_trywrlock); });
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_timedrdlock(pthread_rwlock_t* lock,
                                                       const timespec* when) {
  return recorded_lock(lock, lock_mode::shared, [=] {
    return is_ours(lock) ? lock_until<side::readers>(lock, CLOCK_REALTIME, when)
                         : next_timedrdlock(lock, when);
  });
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_timedwrlock(pthread_rwlock_t* lock,
                                                       const timespec* when) {
  return recorded_lock(lock, lock_mode::exclusive, [=] {
    return is_ours(lock) ? lock_until<side::writers>(lock, CLOCK_REALTIME, when)
                         : next_timedwrlock(lock, when);
  });
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_clockrdlock(pthread_rwlock_t* lock, clockid_t clock,
                                                       const timespec* when) {
  return recorded_lock(lock, lock_mode::shared, [=] {
    return is_ours(lock) ? lock_until<side::readers>(lock, clock, when)
                         : next_clockrdlock(lock, clock, when);
  });
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_clockwrlock(pthread_rwlock_t* lock, clockid_t clock,
                                                       const timespec* when) {
  return recorded_lock(lock, lock_mode::exclusive, [=] {
    return is_ours(lock) ? lock_until<side::writers>(lock, clock, when)
                         : next_clockwrlock(lock, clock, when);
  });
}

#define SPINPARK_EXPORT_MERGED_WITH_ALIAS(name)       \
  SPINPARK_EXPORT_MERGED(name, SPINPARK_FIRST_GLIBC); \
  SPINPARK_EXPORT_OLD(name, __##name, SPINPARK_FIRST_GLIBC)

SPINPARK_EXPORT_MERGED_WITH_ALIAS(pthread_rwlock_init);
SPINPARK_EXPORT_MERGED_WITH_ALIAS(pthread_rwlock_destroy);
SPINPARK_EXPORT_MERGED_WITH_ALIAS(pthread_rwlock_rdlock);
SPINPARK_EXPORT_MERGED_WITH_ALIAS(pthread_rwlock_wrlock);
SPINPARK_EXPORT_MERGED_WITH_ALIAS(pthread_rwlock_unlock);
SPINPARK_EXPORT_MERGED_WITH_ALIAS(pthread_rwlock_tryrdlock);
SPINPARK_EXPORT_MERGED_WITH_ALIAS(pthread_rwlock_trywrlock);
SPINPARK_EXPORT_MERGED(pthread_rwlock_timedrdlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_timedwrlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_clockrdlock, "GLIBC_2.30");
SPINPARK_EXPORT_MERGED(pthread_rwlock_clockwrlock, "GLIBC_2.30");
