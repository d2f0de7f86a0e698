/* spinpark for C: a mutex, a reader-writer lock, a condition and a semaphore. Link libspinpark.
 *
 * Every function returns 0 or an error number, and leaves errno alone. Zeroed memory is a valid
 * object, and an idle one owns nothing. Objects belong to one process. No wait is a cancellation
 * point or is ended by a signal.
 *
 * A timed form waits until the absolute time `when` on `clock`, which is CLOCK_MONOTONIC or
 * CLOCK_REALTIME, and then returns ETIMEDOUT. It returns EINVAL, having done nothing, for another
 * clock or for a `when` that is null or whose tv_nsec is out of range. */
#ifndef SPINPARK_SPINPARK_H
#define SPINPARK_SPINPARK_H

#include <stdint.h>
#include <sys/types.h>
#include <time.h>

#define SPINPARK_VERSION_MAJOR 0
#define SPINPARK_VERSION_MINOR 2
#define SPINPARK_VERSION_PATCH 0
#define SPINPARK_VERSION_NUMBER \
  (SPINPARK_VERSION_MAJOR * 10000 + SPINPARK_VERSION_MINOR * 100 + SPINPARK_VERSION_PATCH)
#define SPINPARK_VERSION "0.2.0"

#ifdef __cplusplus
extern "C" {
#endif

struct timespec; /* Strict C99's <time.h> has none. */

/* The sizes, the alignments and the initializers' values are fixed for every version. */

typedef struct spinpark_mutex {
  uint64_t opaque[4];
} spinpark_mutex_t;

typedef struct spinpark_rwlock {
  uint64_t opaque[7];
} spinpark_rwlock_t;

typedef struct spinpark_cond {
  uint64_t opaque[6];
} spinpark_cond_t;

typedef struct spinpark_sem {
  uint64_t opaque[5];
} spinpark_sem_t;

#define SPINPARK_SEM_VALUE_MAX 2147483647

/* clang-format off */
#define SPINPARK_MUTEX_INITIALIZER {{0}}
#define SPINPARK_RWLOCK_INITIALIZER {{0}}
#define SPINPARK_COND_INITIALIZER {{0}}
/* `count` is from 0 to SPINPARK_SEM_VALUE_MAX. */
#define SPINPARK_SEM_INITIALIZER(count) {{((count) & UINT64_C(0x7fffffff)) << 32}}
/* clang-format on */

#pragma GCC visibility push(default)

/* Not recursive. trylock and destroy return EBUSY if it is held. unlock returns EPERM if it is
 * free, and nearly always if another thread holds it. */
int spinpark_mutex_init(spinpark_mutex_t* mutex);
int spinpark_mutex_destroy(spinpark_mutex_t* mutex);
int spinpark_mutex_lock(spinpark_mutex_t* mutex);
int spinpark_mutex_trylock(spinpark_mutex_t* mutex);
int spinpark_mutex_timedlock(spinpark_mutex_t* mutex, clockid_t clock, const struct timespec* when);
int spinpark_mutex_unlock(spinpark_mutex_t* mutex);

/* Neither readers nor writers starve, so a reader that locks again may wait for a writer that waits
 * for it. The try forms and destroy return EBUSY. unlock ends either kind of hold. */
int spinpark_rwlock_init(spinpark_rwlock_t* lock);
int spinpark_rwlock_destroy(spinpark_rwlock_t* lock);
int spinpark_rwlock_rdlock(spinpark_rwlock_t* lock);
int spinpark_rwlock_tryrdlock(spinpark_rwlock_t* lock);
int spinpark_rwlock_timedrdlock(spinpark_rwlock_t* lock, clockid_t clock,
                                const struct timespec* when);
int spinpark_rwlock_wrlock(spinpark_rwlock_t* lock);
int spinpark_rwlock_trywrlock(spinpark_rwlock_t* lock);
int spinpark_rwlock_timedwrlock(spinpark_rwlock_t* lock, clockid_t clock,
                                const struct timespec* when);
int spinpark_rwlock_unlock(spinpark_rwlock_t* lock);

/* A wait may end with no signal, and holds the mutex again when it ends. It returns EPERM where
 * unlock would. destroy returns once every waiter has let go of the condition. */
int spinpark_cond_init(spinpark_cond_t* condition);
int spinpark_cond_destroy(spinpark_cond_t* condition);
int spinpark_cond_wait(spinpark_cond_t* condition, spinpark_mutex_t* mutex);
int spinpark_cond_timedwait(spinpark_cond_t* condition, spinpark_mutex_t* mutex, clockid_t clock,
                            const struct timespec* when);
int spinpark_cond_signal(spinpark_cond_t* condition);
int spinpark_cond_broadcast(spinpark_cond_t* condition);

/* trywait returns EAGAIN at zero. Past SPINPARK_SEM_VALUE_MAX, init returns EINVAL and post
 * EOVERFLOW. */
int spinpark_sem_init(spinpark_sem_t* semaphore, unsigned count);
int spinpark_sem_destroy(spinpark_sem_t* semaphore);
int spinpark_sem_wait(spinpark_sem_t* semaphore);
int spinpark_sem_trywait(spinpark_sem_t* semaphore);
int spinpark_sem_timedwait(spinpark_sem_t* semaphore, clockid_t clock, const struct timespec* when);
int spinpark_sem_post(spinpark_sem_t* semaphore);
int spinpark_sem_getvalue(const spinpark_sem_t* semaphore, int* count);

/* Names one of these objects, or a pthread mutex, rwlock, spin lock or condition, in profiles.
 * Call it after the object's init. The name is copied. Does nothing unless profiling. */
int spinpark_set_name(const volatile void* lock, const char* name);

#pragma GCC visibility pop

#ifdef __cplusplus
}
#endif

#endif
