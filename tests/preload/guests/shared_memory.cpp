// Two processes that never make a thread count under a lock that nobody marked as process-shared.
// The argument names the calls. Prints whether they are atomic, and how many updates were lost.
#include <pthread.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <threads.h>
#include <unistd.h>

#include <atomic>
#include <csignal>
#include <cstdio>
#include <new>
#include <string_view>

namespace {

constexpr long updates_each = 100'000;

struct shared_page {
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
  std::atomic<int> arrived{0};
  volatile long count = 0;
};

// No wake crosses between the processes, so a timed form gives up soon and is called again.
timespec soon(clockid_t clock) {
  timespec time{};
  clock_gettime(clock, &time);
  if (time.tv_nsec < 999'000'000) time.tv_nsec += 2'000;
  return time;
}

bool try_once(shared_page& page, std::string_view form) {
  if (form == "mtx_trylock") return mtx_trylock(reinterpret_cast<mtx_t*>(&page.mutex)) == 0;
  if (form == "timedlock") {
    const timespec limit = soon(CLOCK_REALTIME);
    return pthread_mutex_timedlock(&page.mutex, &limit) == 0;
  }
  if (form == "clocklock") {
    const timespec limit = soon(CLOCK_MONOTONIC);
    return pthread_mutex_clocklock(&page.mutex, CLOCK_MONOTONIC, &limit) == 0;
  }
  if (form != "rwlock") return pthread_mutex_trylock(&page.mutex) == 0;
  if (pthread_rwlock_tryrdlock(&page.rwlock) == 0) pthread_rwlock_unlock(&page.rwlock);
  return pthread_rwlock_trywrlock(&page.rwlock) == 0;
}

void release(shared_page& page, std::string_view form) {
  form == "rwlock" ? pthread_rwlock_unlock(&page.rwlock) : pthread_mutex_unlock(&page.mutex);
}

// On a busy machine the processes may never run together, so this stages their race: the first
// write to the lock faults, and the handler takes the lock. An atomic then sees that it is held.
bool is_atomic(shared_page& page, std::string_view form) {
  static shared_page* const staged = &page;
  static const bool is_rwlock = form == "rwlock";
  std::signal(SIGSEGV, [](int /*signal*/) {
    mprotect(staged, sizeof *staged, PROT_READ | PROT_WRITE);
    is_rwlock ? pthread_rwlock_trywrlock(&staged->rwlock) : pthread_mutex_trylock(&staged->mutex);
  });
  mprotect(&page, sizeof page, PROT_READ);
  const bool taken_twice = try_once(page, form);
  std::signal(SIGSEGV, SIG_DFL);
  if (!taken_twice) release(page, form);
  return !taken_twice;
}

void count_up(shared_page& page, std::string_view form) {
  for (++page.arrived; page.arrived < 2;) sched_yield();
  for (long done = 0; done < updates_each; ++done) {
    for (int tries = 1; !try_once(page, form); ++tries) {
      if (tries % 1000 == 0) sched_yield();
    }
    page.count = page.count + 1;
    release(page, form);
  }
}

}  // namespace

int main(int argc, char** argv) {
  void* memory =
      mmap(nullptr, sizeof(shared_page), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  if (argc != 2 || memory == MAP_FAILED) return 2;
  shared_page& page = *new (memory) shared_page;
  const std::string_view form = argv[1];
  if (form == "recursive") page.mutex = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
  if (form == "errorcheck") page.mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
  if (form == "adaptive") page.mutex = PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP;

  if (!is_atomic(page, form)) {
    std::puts("not atomic");
    return 1;
  }
  const pid_t child = fork();
  if (child < 0) return 2;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  count_up(page, form);
  if (child == 0) _exit(0);
  int status = 0;
  waitpid(child, &status, 0);
  std::printf("atomic, lost %ld\n", 2 * updates_each - page.count);
  return status == 0 ? 0 : 1;
}
