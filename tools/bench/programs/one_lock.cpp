// The least program that makes the preload go through the whole of its start-up.
#include <pthread.h>

int main() {
  static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  return pthread_mutex_lock(&mutex) == 0 ? pthread_mutex_unlock(&mutex) : 1;
}
