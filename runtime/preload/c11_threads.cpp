// C11's mtx_* and cnd_*. In glibc they are the pthread objects under other names, but its own
// versions call the pthread functions internally, where we cannot step in.
#include <threads.h>
#include <cerrno>

#include "entry_points.hpp"
#include "forwarding.hpp"
#include "libc_check.hpp"
#include "posix_mutex.hpp"
#include "recorded_calls.hpp"

using namespace spinpark::detail;

namespace {

// For when we have stepped aside. A later library may have these names for types of its own.
constinit next_function<int(mtx_t*, int)> next_mtx_init{"mtx_init"};
constinit next_function<int(mtx_t*)> next_mtx_destroy{"mtx_destroy"};
constinit next_function<int(mtx_t*)> next_mtx_lock{"mtx_lock"};
constinit next_function<int(mtx_t*)> next_mtx_trylock{"mtx_trylock"};
constinit next_function<int(mtx_t*, const timespec*)> next_mtx_timedlock{"mtx_timedlock"};
constinit next_function<int(mtx_t*)> next_mtx_unlock{"mtx_unlock"};
constinit next_function<int(cnd_t*)> next_cnd_init{"cnd_init"};
constinit next_function<int(cnd_t*)> next_cnd_destroy{"cnd_destroy"};
constinit next_function<int(cnd_t*)> next_cnd_signal{"cnd_signal"};
constinit next_function<int(cnd_t*)> next_cnd_broadcast{"cnd_broadcast"};
constinit next_function<int(cnd_t*, mtx_t*)> next_cnd_wait{"cnd_wait"};
constinit next_function<int(cnd_t*, mtx_t*, const timespec*)> next_cnd_timedwait{"cnd_timedwait"};

static_assert(thrd_success == 0);
static_assert(sizeof(mtx_t) == sizeof(pthread_mutex_t) && sizeof(cnd_t) == sizeof(pthread_cond_t));

pthread_mutex_t* posix(mtx_t* mutex) { return reinterpret_cast<pthread_mutex_t*>(mutex); }
pthread_cond_t* posix(cnd_t* condition) { return reinterpret_cast<pthread_cond_t*>(condition); }

int c11_result(int error) {
  if (error == 0) [[likely]] {
    return thrd_success;
  }
  switch (error) {
    case EBUSY: return thrd_busy;
    case ETIMEDOUT: return thrd_timedout;
    case ENOMEM: return thrd_nomem;
    default: return thrd_error;
  }
}

}  // namespace

SPINPARK_ENTRY int spinpark_mtx_init(mtx_t* mutex, int type) {
  if (!libc_matches()) return next_mtx_init(mutex, type);
  const bool is_recursive = (type & ~mtx_timed) == mtx_recursive;
  posix_mutex(posix(mutex))
      .initialize(is_recursive ? PTHREAD_MUTEX_RECURSIVE : posix_mutex::never_elided);
  record_init(mutex, pthread_type::mutex);
  return thrd_success;
}
SPINPARK_ENTRY void spinpark_mtx_destroy(mtx_t* mutex) {
  if (!libc_matches()) return static_cast<void>(next_mtx_destroy(mutex));
  spinpark_pthread_mutex_destroy(posix(mutex));
}
SPINPARK_ENTRY int spinpark_mtx_lock(mtx_t* mutex) {
  if (!libc_matches()) return next_mtx_lock(mutex);
  return c11_result(spinpark_pthread_mutex_lock(posix(mutex)));
}
SPINPARK_ENTRY int spinpark_mtx_trylock(mtx_t* mutex) {
  if (!libc_matches()) return next_mtx_trylock(mutex);
  return c11_result(spinpark_pthread_mutex_trylock(posix(mutex)));
}
SPINPARK_ENTRY int spinpark_mtx_timedlock(mtx_t* mutex, const timespec* when) {
  if (!libc_matches()) return next_mtx_timedlock(mutex, when);
  return c11_result(spinpark_pthread_mutex_timedlock(posix(mutex), when));
}
SPINPARK_ENTRY int spinpark_mtx_unlock(mtx_t* mutex) {
  if (!libc_matches()) return next_mtx_unlock(mutex);
  return c11_result(spinpark_pthread_mutex_unlock(posix(mutex)));
}

SPINPARK_ENTRY int spinpark_cnd_init(cnd_t* condition) {
  if (!libc_matches()) return next_cnd_init(condition);
  return c11_result(spinpark_pthread_cond_init(posix(condition), nullptr));
}
SPINPARK_ENTRY void spinpark_cnd_destroy(cnd_t* condition) {
  if (!libc_matches()) return static_cast<void>(next_cnd_destroy(condition));
  spinpark_pthread_cond_destroy(posix(condition));
}
SPINPARK_ENTRY int spinpark_cnd_signal(cnd_t* condition) {
  if (!libc_matches()) return next_cnd_signal(condition);
  return spinpark_pthread_cond_signal(posix(condition));  // Always zero.
}
SPINPARK_ENTRY int spinpark_cnd_broadcast(cnd_t* condition) {
  if (!libc_matches()) return next_cnd_broadcast(condition);
  return spinpark_pthread_cond_broadcast(posix(condition));  // Always zero.
}
SPINPARK_ENTRY int spinpark_cnd_wait(cnd_t* condition, mtx_t* mutex) {
  if (!libc_matches()) return next_cnd_wait(condition, mutex);
  return c11_result(spinpark_pthread_cond_wait(posix(condition), posix(mutex)));
}
SPINPARK_ENTRY int spinpark_cnd_timedwait(cnd_t* condition, mtx_t* mutex, const timespec* when) {
  if (!libc_matches()) return next_cnd_timedwait(condition, mutex, when);
  return c11_result(spinpark_pthread_cond_timedwait(posix(condition), posix(mutex), when));
}

SPINPARK_EXPORT_MERGED(mtx_init, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(mtx_destroy, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(mtx_lock, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(mtx_trylock, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(mtx_timedlock, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(mtx_unlock, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(cnd_init, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(cnd_destroy, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(cnd_signal, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(cnd_broadcast, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(cnd_wait, "GLIBC_2.28");
SPINPARK_EXPORT_MERGED(cnd_timedwait, "GLIBC_2.28");
