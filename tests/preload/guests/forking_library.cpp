// Like a thread pool: its fork handler starts a worker in the child, which waits for work. It is
// set up before the preload is, and the fork is not the main thread's.
#include <sys/wait.h>
#include <cstdio>

#include "../../support/sleeper.hpp"

namespace {

pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t has_work = PTHREAD_COND_INITIALIZER;
bool is_work_ready = false;
test::sleeper* worker = nullptr;

void start_worker() {
  worker = new test::sleeper([] {
    pthread_mutex_lock(&mutex);
    while (!is_work_ready) pthread_cond_wait(&has_work, &mutex);
    pthread_mutex_unlock(&mutex);
  });
}

void give_work() {
  pthread_mutex_lock(&mutex);
  is_work_ready = true;
  pthread_cond_signal(&has_work);
  pthread_mutex_unlock(&mutex);
  worker->join();
}

[[gnu::constructor]] void watch_forks() { pthread_atfork(nullptr, nullptr, start_worker); }

[[gnu::destructor]] void fork_from_thread() {
  std::thread([] {
    if (fork() == 0) {
      give_work();
      dprintf(STDOUT_FILENO, "child worked\n");
      _exit(0);
    }
    wait(nullptr);
  }).join();
}

}  // namespace
