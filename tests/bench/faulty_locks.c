// A preload for one thread that goes wrong as the variable FAULT says: hang, crash or corrupt.
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static int fault_is(const char* name) {
  const char* fault = getenv("FAULT");  // NOLINT(concurrency-mt-unsafe): there is one thread.
  return fault != NULL && strcmp(fault, name) == 0;
}

int pthread_mutex_lock(pthread_mutex_t* mutex) {
  // Start-up takes few locks, so this call comes from the workload, whose counter follows its
  // mutex.
  static uint64_t calls;
  if (++calls != 1000) return 0;
  while (fault_is("hang")) pause();
  if (fault_is("crash")) raise(SIGKILL);
  if (fault_is("corrupt")) ++*(uint64_t*)(mutex + 1);
  return 0;
}

int pthread_mutex_unlock(pthread_mutex_t* mutex) {
  (void)mutex;
  return 0;
}

int pthread_cond_wait(pthread_cond_t* cond, pthread_mutex_t* mutex) {
  (void)cond;
  (void)mutex;
  return 0;
}
