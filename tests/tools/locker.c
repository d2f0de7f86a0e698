// A program to be counted and inspected. Its arguments are steps, which it takes in order.
#include <fcntl.h>
#include <pthread.h>
#include <semaphore.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <time.h>
#include <unistd.h>

enum { threads = 3, waits_each = 5, many_calls = 2000 };

static const struct timespec long_ago = {1, 0};

static void* time_out(void* argument) {
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
  pthread_mutex_lock(&mutex);
  for (int wait = 0; wait < waits_each; ++wait) {
    struct timespec soon;
    clock_gettime(CLOCK_REALTIME, &soon);
    soon.tv_nsec = (soon.tv_nsec + 1000000) % 1000000000;
    soon.tv_sec += soon.tv_nsec < 1000000;
    pthread_cond_timedwait(&condition, &mutex, &soon);
  }
  pthread_mutex_unlock(&mutex);
  return argument;
}

static void* lock_often(void* argument) {
  static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  for (int call = 0; call < many_calls; ++call) {
    pthread_mutex_lock(&mutex);
    pthread_mutex_unlock(&mutex);
  }
  return argument;
}

static void* find_semaphore_empty(void* argument) {
  sem_t semaphore;
  sem_init(&semaphore, 0, 0);
  for (int call = 0; call < many_calls / 10; ++call) sem_timedwait(&semaphore, &long_ago);
  return argument;
}

// Tells its process id, and stays until it is killed.
static void* stay(void* argument) {
  printf("%d\n", getpid());
  fflush(stdout);
  sleep(60);  // NOLINT(concurrency-mt-unsafe): glibc's is safe.
  _exit(argument != NULL);
}

static void* outlive(void* main_thread) {
  pthread_join(*(pthread_t*)main_thread, NULL);
  return stay(NULL);
}

static void on_threads(void* (*body)(void*)) {
  pthread_t started[threads];
  for (int index = 0; index < threads; ++index) pthread_create(&started[index], NULL, body, NULL);
  for (int index = 0; index < threads; ++index) pthread_join(started[index], NULL);
}

static void overwrite(char** texts) {
  for (; *texts != NULL; ++texts) {
    for (char* letter = *texts; *letter != '\0'; ++letter) *letter = 'x';
  }
}

int main(int argc, char** argv, char** environment) {
  for (int index = 1; index < argc; ++index) {
    const char* step = argv[index];
    if (strcmp(step, "wait") == 0) on_threads(time_out);
    if (strcmp(step, "lock") == 0) on_threads(lock_often);
    if (strcmp(step, "semaphore") == 0) on_threads(find_semaphore_empty);
    if (strcmp(step, "retitle") == 0) overwrite(environment);
    if (strcmp(step, "daemon") == 0 && daemon(0, 1) != 0) return 1;
    if (strcmp(step, "reuse-stderr") == 0) dup2(creat("data", 0600), STDERR_FILENO);
    if (strcmp(step, "_exit") == 0) _exit(0);
    if (strcmp(step, "stay") == 0) stay(NULL);
    if (strcmp(step, "stay-without-main") == 0) {
      static pthread_t main_thread;
      main_thread = pthread_self();
      pthread_t other;
      pthread_create(&other, NULL, outlive, &main_thread);
      pthread_exit(NULL);
    }
  }
  return 0;
}
