// The condition variable of programs linked before glibc 2.3.2. Only one pointer of it may be used,
// which cannot hold our list, so it stays glibc's. Its mutex is still ours.
#if defined(__x86_64__)

#include <pthread.h>

#include "exports.hpp"
#include "forwarding.hpp"

namespace {

using spinpark::detail::next_function;
using condition_call = next_function<int(void*)>;

constinit next_function<int(void*, const pthread_condattr_t*)> old_init{"pthread_cond_init",
                                                                        SPINPARK_FIRST_GLIBC};
constinit condition_call old_destroy{"pthread_cond_destroy", SPINPARK_FIRST_GLIBC};
constinit condition_call old_signal{"pthread_cond_signal", SPINPARK_FIRST_GLIBC};
constinit condition_call old_broadcast{"pthread_cond_broadcast", SPINPARK_FIRST_GLIBC};
constinit next_function<int(void*, pthread_mutex_t*)> old_wait{"pthread_cond_wait",
                                                               SPINPARK_FIRST_GLIBC};
constinit next_function<int(void*, pthread_mutex_t*, const timespec*)> old_timedwait{
    "pthread_cond_timedwait", SPINPARK_FIRST_GLIBC};

}  // namespace

SPINPARK_ENTRY int spinpark_old_cond_init(void* condition, const pthread_condattr_t* attributes) {
  return old_init(condition, attributes);
}
SPINPARK_ENTRY int spinpark_old_cond_destroy(void* condition) { return old_destroy(condition); }
SPINPARK_ENTRY int spinpark_old_cond_signal(void* condition) { return old_signal(condition); }
SPINPARK_ENTRY int spinpark_old_cond_broadcast(void* condition) { return old_broadcast(condition); }
SPINPARK_ENTRY int spinpark_old_cond_wait(void* condition, pthread_mutex_t* mutex) {
  return old_wait(condition, mutex);
}
SPINPARK_ENTRY int spinpark_old_cond_timedwait(void* condition, pthread_mutex_t* mutex,
                                               const timespec* when) {
  return old_timedwait(condition, mutex, when);
}

SPINPARK_EXPORT_OLD(old_cond_init, pthread_cond_init, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_OLD(old_cond_destroy, pthread_cond_destroy, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_OLD(old_cond_signal, pthread_cond_signal, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_OLD(old_cond_broadcast, pthread_cond_broadcast, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_OLD(old_cond_wait, pthread_cond_wait, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_OLD(old_cond_timedwait, pthread_cond_timedwait, SPINPARK_FIRST_GLIBC);

#endif
