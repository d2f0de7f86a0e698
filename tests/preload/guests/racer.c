// For race detectors: threads that use each kind of lock, and with "racy" also do without one.
#include <pthread.h>
#include <string.h>

enum { threads = 3, rounds = 200 };

static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static pthread_cond_t turn_changed = PTHREAD_COND_INITIALIZER;
static pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
static long turn;
static long writes;
static volatile long unguarded;
static int is_racy;

__attribute__((noinline)) static void add_unguarded(void) { unguarded = unguarded + 1; }

static void* take_turns(void* number) {
  if (is_racy) add_unguarded();
  for (int round = 0; round < rounds; ++round) {
    pthread_mutex_lock(&mutex);
    while (turn % threads != (long)number) pthread_cond_wait(&turn_changed, &mutex);
    ++turn;
    pthread_cond_broadcast(&turn_changed);
    pthread_mutex_unlock(&mutex);
    pthread_rwlock_wrlock(&rwlock);
    ++writes;
    pthread_rwlock_unlock(&rwlock);
  }
  return NULL;
}

int main(int count, char** arguments) {
  is_racy = count > 1 && strcmp(arguments[1], "racy") == 0;
  pthread_t handles[threads];
  for (long number = 0; number < threads; ++number) {
    pthread_create(&handles[number], NULL, take_turns, (void*)number);
  }
  for (int number = 0; number < threads; ++number) pthread_join(handles[number], NULL);
  return writes == threads * rounds ? 0 : 1;
}
