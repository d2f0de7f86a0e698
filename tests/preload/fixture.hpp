// What the preload's tests share: both implementations side by side, and threads to block in them.
#pragma once

#include <dlfcn.h>
#include <doctest/doctest.h>
#include <sched.h>
#include <sys/mman.h>

#include <algorithm>
#include <atomic>
#include <cerrno>
#include <cstdlib>
#include <deque>
#include <functional>
#include <new>
#include <string>
#include <utility>

#include "objects.hpp"
#include "support/environment.hpp"
#include "support/libc_own.hpp"
#include "support/sleeper.hpp"

namespace test {

// A function of the library `library`, usable as a pointer of any type. Unlike a direct call, a
// call through it is not declared noexcept, so cancellation can unwind through it.
struct symbol {
  symbol(void* library, const char* name, const char* version = nullptr)
      : address(version != nullptr         ? dlvsym(library, name, version)
                : library == libc_handle() ? libc_own(name)
                                           : dlsym(library, name)) {}
  template <class Function>
  operator Function*() const {  // NOLINT(google-explicit-constructor)
    return reinterpret_cast<Function*>(address);
  }
  void* address;
};

struct implementation {
  const char* name;
  void* library;
  mutex_initializer init = symbol(library, "pthread_mutex_init");
  int (*destroy)(pthread_mutex_t*) = symbol(library, "pthread_mutex_destroy");
  int (*lock)(pthread_mutex_t*) = symbol(library, "pthread_mutex_lock");
  int (*trylock)(pthread_mutex_t*) = symbol(library, "pthread_mutex_trylock");
  int (*timedlock)(pthread_mutex_t*, const timespec*) = symbol(library, "pthread_mutex_timedlock");
  int (*clocklock)(pthread_mutex_t*, clockid_t,
                   const timespec*) = symbol(library, "pthread_mutex_clocklock");
  int (*unlock)(pthread_mutex_t*) = symbol(library, "pthread_mutex_unlock");
  condition_initializer cond_init = symbol(library, "pthread_cond_init");
  int (*cond_destroy)(pthread_cond_t*) = symbol(library, "pthread_cond_destroy");
  int (*signal)(pthread_cond_t*) = symbol(library, "pthread_cond_signal");
  int (*broadcast)(pthread_cond_t*) = symbol(library, "pthread_cond_broadcast");
  int (*wait)(pthread_cond_t*, pthread_mutex_t*) = symbol(library, "pthread_cond_wait");
  int (*timedwait)(pthread_cond_t*, pthread_mutex_t*,
                   const timespec*) = symbol(library, "pthread_cond_timedwait");
  int (*clockwait)(pthread_cond_t*, pthread_mutex_t*, clockid_t,
                   const timespec*) = symbol(library, "pthread_cond_clockwait");
};

inline const implementation ours{"ours", RTLD_DEFAULT};
inline const implementation glibc{"glibc's", libc_handle()};

// The policy that CTest chose for this run.
inline std::string policy() {
  const char* name = secure_getenv("SPINPARK_POLICY");
  return name == nullptr ? "adaptive" : name;
}

// The kernel's id of the holder, read as a debugger would.
inline pid_t owner_of(const pthread_mutex_t& mutex) {
  return __atomic_load_n(&mutex.__data.__owner, __ATOMIC_RELAXED);
}

inline void pass_through(pthread_mutex_t& mutex) {
  CHECK(ours.lock(&mutex) == 0);
  CHECK(ours.unlock(&mutex) == 0);
}

// Whether `mutex` keeps four threads apart. Its holders sometimes sleep, so that a queue forms.
inline bool excludes(pthread_mutex_t& mutex,
                     const std::function<int(int thread, int round)>& lock = {},
                     const std::function<int(int thread, int round)>& unlock = {}) {
  constexpr int threads = 4;
  constexpr int rounds = 600;
  volatile int count = 0;
  std::atomic<int> errors{0};
  run_threads(threads, [&](int thread) {
    for (int round = 0; round < rounds; ++round) {
      errors |= lock ? lock(thread, round) : ours.lock(&mutex);
      const int before = count;
      if (round % 64 == 0) nap(50us);
      count = before + 1;
      errors |= unlock ? unlock(thread, round) : ours.unlock(&mutex);
    }
  });
  return errors == 0 && count == threads * rounds;
}

// Tokens that threads wait for: the plainest use of a mutex with a condition.
struct token_box {
  void take() {
    CHECK(ours.lock(&mutex) == 0);
    while (tokens == 0) CHECK(ours.wait(&condition, &mutex) == 0);
    --tokens;
    CHECK(ours.unlock(&mutex) == 0);
  }

  // Adds tokens, and announces them with one broadcast or with a signal each.
  void give(int count, bool broadcast = false, bool while_holding = true) {
    CHECK(ours.lock(&mutex) == 0);
    tokens += count;
    if (!while_holding) CHECK(ours.unlock(&mutex) == 0);
    if (broadcast) CHECK(ours.broadcast(&condition) == 0);
    for (int sent = 0; !broadcast && sent < count; ++sent) CHECK(ours.signal(&condition) == 0);
    if (while_holding) CHECK(ours.unlock(&mutex) == 0);
  }

  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
  int tokens = 0;
};

// A new object in pages of its own.
template <class Object>
Object* map_object(int visibility = MAP_PRIVATE) {
  void* pages =
      mmap(nullptr, sizeof(Object), PROT_READ | PROT_WRITE, visibility | MAP_ANONYMOUS, -1, 0);
  REQUIRE(pages != MAP_FAILED);
  return new (pages) Object{};
}

// Runs `body` on a thread that is confined to one CPU, as are the threads that it starts.
inline void on_one_cpu(const std::function<void()>& body) {
  std::thread([&] {
    cpu_set_t cpus{};
    CPU_SET(static_cast<std::size_t>(sched_getcpu()), &cpus);
    CHECK(sched_setaffinity(0, sizeof cpus, &cpus) == 0);
    body();
  }).join();
}

// Each waiter in `scene` ends by calling the function that `scene` is given, and must have used
// under 20 ms of CPU time. This takes the lesser of two measurements, since a virtual machine
// charges a stall of its host to whichever thread was running.
inline void check_waiters_sleep(const std::function<void(const std::function<void()>&)>& scene) {
  const auto busy_waiters = [&] {
    std::atomic<int> count{0};
    scene([&] { count += now(CLOCK_THREAD_CPUTIME_ID) >= 20ms ? 1 : 0; });
    return count.load();
  };
  CHECK(std::min(busy_waiters(), busy_waiters()) == 0);
}

}  // namespace test
