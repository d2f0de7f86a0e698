// Replaces two versions of one function, a C11 function, and one that it passes on by its old name.
#include <pthread.h>
#include <stdio.h>
#include <threads.h>

int new_signal(void) { return puts("new signal") < 0; }
int old_signal(void) { return puts("old signal") < 0; }
__asm__(".symver new_signal, pthread_cond_signal@@GLIBC_2.3.2");
__asm__(".symver old_signal, pthread_cond_signal@GLIBC_2.2.5");

int lock_by_old_name(pthread_mutex_t* mutex);
__asm__(".symver lock_by_old_name, __pthread_mutex_lock@GLIBC_2.2.5");

int pthread_mutex_lock(pthread_mutex_t* mutex) {
  if (mutex->__data.__kind == PTHREAD_MUTEX_ERRORCHECK) puts("lock");
  return lock_by_old_name(mutex);
}

int mtx_trylock(mtx_t* mutex) { return mutex == NULL || puts("mtx_trylock") < 0; }
