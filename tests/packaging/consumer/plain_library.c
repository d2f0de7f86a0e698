/* A library that knows nothing of spinpark. */
#include <errno.h>
#include <pthread.h>

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t condition = PTHREAD_COND_INITIALIZER;

int wait_briefly(void) {
  struct timespec when;
  clock_gettime(CLOCK_REALTIME, &when);
  pthread_mutex_lock(&mutex);
  const int result = pthread_cond_timedwait(&condition, &mutex, &when);
  pthread_mutex_unlock(&mutex);
  return result == ETIMEDOUT ? 0 : 1;
}
