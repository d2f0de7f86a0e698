// The pthread entry points that others are built on. They are called by these names, which no
// other interposer can take, so each of a program's calls is seen once.
#pragma once

#include <pthread.h>

#include "exports.hpp"

SPINPARK_ENTRY int spinpark_pthread_mutex_init(pthread_mutex_t* mutex,
                                               const pthread_mutexattr_t* attributes);
SPINPARK_ENTRY int spinpark_pthread_mutex_destroy(pthread_mutex_t* mutex);
SPINPARK_ENTRY int spinpark_pthread_mutex_lock(pthread_mutex_t* mutex);
SPINPARK_ENTRY int spinpark_pthread_mutex_trylock(pthread_mutex_t* mutex);
SPINPARK_ENTRY int spinpark_pthread_mutex_timedlock(pthread_mutex_t* mutex, const timespec* when);
SPINPARK_ENTRY int spinpark_pthread_mutex_unlock(pthread_mutex_t* mutex);

SPINPARK_ENTRY int spinpark_pthread_cond_init(pthread_cond_t* condition,
                                              const pthread_condattr_t* attributes);
SPINPARK_ENTRY int spinpark_pthread_cond_destroy(pthread_cond_t* condition);
SPINPARK_ENTRY int spinpark_pthread_cond_signal(pthread_cond_t* condition);
SPINPARK_ENTRY int spinpark_pthread_cond_broadcast(pthread_cond_t* condition);
SPINPARK_ENTRY int spinpark_pthread_cond_wait(pthread_cond_t* condition, pthread_mutex_t* mutex);
SPINPARK_ENTRY int spinpark_pthread_cond_timedwait(pthread_cond_t* condition,
                                                   pthread_mutex_t* mutex, const timespec* when);
