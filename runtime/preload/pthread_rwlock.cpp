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
using blocking_call = recorded_blocking<plain_call>;
using timed_call = recorded_blocking<next_function<int(pthread_rwlock_t*, const timespec*)>>;
using clock_call =
    recorded_blocking<next_function<int(pthread_rwlock_t*, clockid_t, const timespec*)>>;

constinit recorded_init<next_function<int(pthread_rwlock_t*, const pthread_rwlockattr_t*)>>
    next_rwlock_init{"pthread_rwlock_init"};
constinit plain_call next_rwlock_destroy{"pthread_rwlock_destroy"};
constinit plain_call next_rwlock_unlock{"pthread_rwlock_unlock"};
constinit blocking_call next_rdlock{"pthread_rwlock_rdlock"};
constinit blocking_call next_wrlock{"pthread_rwlock_wrlock"};
constinit plain_call next_tryrdlock{"pthread_rwlock_tryrdlock"};
constinit plain_call next_trywrlock{"pthread_rwlock_trywrlock"};
constinit timed_call next_timedrdlock{"pthread_rwlock_timedrdlock"};
constinit timed_call next_timedwrlock{"pthread_rwlock_timedwrlock"};
constinit clock_call next_clockrdlock{"pthread_rwlock_clockrdlock"};
constinit clock_call next_clockwrlock{"pthread_rwlock_clockwrlock"};

bool is_ours(pthread_rwlock_t* lock) { return posix_rwlock(lock).is_ours(); }

// These are apart, so that the paths for an idle lock need no stack frame.

template <side Own>
[[gnu::noinline]] int lock_in_use(pthread_rwlock_t* lock, blocking_call& next) {
  return is_ours(lock) ? posix_rwlock(lock).lock(Own) : next(lock);
}

[[gnu::noinline, gnu::aligned(64)]] int join_or_wait(pthread_rwlock_t* lock, blocking_call& next) {
  if (posix_rwlock(lock).try_join_readers()) [[likely]] {
    return 0;
  }
  return lock_in_use<side::readers>(lock, next);
}

template <side Own>
[[gnu::noinline]] int try_lock_in_use(pthread_rwlock_t* lock, plain_call& next) {
  if (Own == side::readers && posix_rwlock(lock).try_join_readers()) return 0;
  return is_ours(lock) ? posix_rwlock(lock).try_lock(Own) : next(lock);
}

[[gnu::noinline]] int unlock_any_kind(pthread_rwlock_t* lock) {
  if (!is_ours(lock)) return next_rwlock_unlock(lock);
  posix_rwlock(lock).unlock();
  return 0;
}

// Unlike a mutex's, a bad deadline is an error even if the lock is free. A null one never comes.
bool is_valid_limit(clockid_t clock, const timespec* when) {
  return when == nullptr || (is_supported_clock(clock) && deadline::is_valid(*when));
}

template <side Own, class Forward>
[[gnu::noinline]] int lock_in_use_until(pthread_rwlock_t* lock, clockid_t clock,
                                        const timespec* when, Forward forward) {
  if (!is_ours(lock)) return forward(lock, clock, when);
  if (!is_valid_limit(clock, when)) return EINVAL;
  if (Own == side::readers && posix_rwlock(lock).try_join_readers()) return 0;
  return posix_rwlock(lock).lock(Own, when != nullptr ? deadline::at(*when, clock) : deadline{});
}

constexpr lock_mode mode_of(side own) {
  return own == side::readers ? lock_mode::shared : lock_mode::exclusive;
}

template <side Own, auto InUse, attempt Form = attempt::blocking>
[[gnu::always_inline]] inline int enter(pthread_rwlock_t* lock, auto& next) {
  return recorded_lock<Form>(lock, mode_of(Own), [lock, &next] {
    if (posix_rwlock(lock).try_lock_if_idle<Own>()) [[likely]] {
      return 0;
    }
    return posix_rwlock(lock).is_process_shared() ? next(lock) : InUse(lock, next);
  });
}

template <side Own, class Forward>
[[gnu::always_inline]] inline int enter_until(pthread_rwlock_t* lock, clockid_t clock,
                                              const timespec* when, Forward forward) {
  return recorded_lock<attempt::may_fail>(lock, mode_of(Own), [=] {
    if (is_valid_limit(clock, when) && posix_rwlock(lock).try_lock_if_idle<Own>()) [[likely]] {
      return 0;
    }
    return lock_in_use_until<Own>(lock, clock, when, forward);
  });
}

template <timed_call& Next>
constexpr auto without_clock = [](pthread_rwlock_t* lock, clockid_t /*clock*/,
                                  const timespec* when) { return Next(lock, when); };
template <clock_call& Next>
constexpr auto with_clock = [](pthread_rwlock_t* lock, clockid_t clock, const timespec* when) {
  return Next(lock, clock, when);
};

// A process-shared lock too: glibc's init does no more.
[[gnu::always_inline]] inline int initialize(pthread_rwlock_t* lock,
                                             const pthread_rwlockattr_t* given) {
  struct {
    unsigned kind = PTHREAD_RWLOCK_DEFAULT_NP;
    int sharing = PTHREAD_PROCESS_PRIVATE;
  } chosen;
  static_assert(sizeof chosen == sizeof *given);
  if (given != nullptr) std::memcpy(static_cast<void*>(&chosen), given, sizeof *given);
  std::memset(lock, 0, sizeof *lock);
  lock->__data.__flags = chosen.kind;
  lock->__data.__shared = chosen.sharing;
  record_init(lock, pthread_type::rwlock);
  return 0;
}

[[gnu::noinline]] int init_any_rwlock(pthread_rwlock_t* lock, const pthread_rwlockattr_t* given) {
  return libc_matches() ? initialize(lock, given) : next_rwlock_init(lock, given);
}

[[gnu::noinline]] int destroy_any_rwlock(pthread_rwlock_t* lock) {
  return libc_matches() ? 0 : next_rwlock_destroy(lock);
}

}  // namespace
}  // namespace spinpark::detail

using namespace spinpark::detail;

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_rwlock_init(
    pthread_rwlock_t* lock, const pthread_rwlockattr_t* attributes) {
  if (!libc_has_matched()) [[unlikely]] {
    return init_any_rwlock(lock, attributes);
  }
  return initialize(lock, attributes);
}

// glibc's does nothing, whatever the kind.
SPINPARK_ENTRY [[gnu::aligned(32)]] int spinpark_pthread_rwlock_destroy(pthread_rwlock_t* lock) {
  record_new_life(lock);
  if (!libc_has_matched()) [[unlikely]] {
    return destroy_any_rwlock(lock);
  }
  return 0;
}

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_rwlock_rdlock(pthread_rwlock_t* lock) {
  return enter<side::readers, join_or_wait>(lock, next_rdlock);
}

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_rwlock_wrlock(pthread_rwlock_t* lock) {
  return enter<side::writers, lock_in_use<side::writers>>(lock, next_wrlock);
}

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_rwlock_unlock(pthread_rwlock_t* lock) {
  return recorded_unlock(lock, [=] {
    posix_rwlock held(lock);
    if (held.is_process_shared()) [[unlikely]] {
      return next_rwlock_unlock(lock);
    }
    if (!held.is_known_ours()) [[unlikely]] {
      return unlock_any_kind(lock);
    }
    if (!held.try_fast_unlock()) [[unlikely]] {
      held.unlock();
    }
    return 0;
  });
}

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_rwlock_tryrdlock(pthread_rwlock_t* lock) {
  return enter<side::readers, try_lock_in_use<side::readers>, attempt::may_fail>(lock,
                                                                                 next_tryrdlock);
}

SPINPARK_ENTRY [[gnu::aligned(64)]] int spinpark_pthread_rwlock_trywrlock(pthread_rwlock_t* lock) {
  return enter<side::writers, try_lock_in_use<side::writers>, attempt::may_fail>(lock,
                                                                                 next_trywrlock);
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_timedrdlock(pthread_rwlock_t* lock,
                                                       const timespec* when) {
  return enter_until<side::readers>(lock, CLOCK_REALTIME, when, without_clock<next_timedrdlock>);
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_timedwrlock(pthread_rwlock_t* lock,
                                                       const timespec* when) {
  return enter_until<side::writers>(lock, CLOCK_REALTIME, when, without_clock<next_timedwrlock>);
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_clockrdlock(pthread_rwlock_t* lock, clockid_t clock,
                                                       const timespec* when) {
  return enter_until<side::readers>(lock, clock, when, with_clock<next_clockrdlock>);
}

SPINPARK_ENTRY int spinpark_pthread_rwlock_clockwrlock(pthread_rwlock_t* lock, clockid_t clock,
                                                       const timespec* when) {
  return enter_until<side::writers>(lock, clock, when, with_clock<next_clockwrlock>);
}

SPINPARK_EXPORT_MERGED(pthread_rwlock_init, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_destroy, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_rdlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_wrlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_unlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_tryrdlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_trywrlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_timedrdlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_timedwrlock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_rwlock_clockrdlock, "GLIBC_2.30");
SPINPARK_EXPORT_MERGED(pthread_rwlock_clockwrlock, "GLIBC_2.30");
