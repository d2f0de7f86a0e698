// An interposer like a tracer's: it counts calls, and passes each on to the next definition.
#include <dlfcn.h>
#include <pthread.h>
#include <unistd.h>

#include <atomic>
#include <cstdio>

namespace {

std::atomic<int> locks;
std::atomic<int> unlocks;
std::atomic<int> signals;

template <class Object>
int forward(std::atomic<int>& calls, const char* name, Object* object) {
  ++calls;
  return reinterpret_cast<int (*)(Object*)>(dlsym(RTLD_NEXT, name))(object);
}

[[gnu::destructor]] void report() {
  dprintf(STDOUT_FILENO, "locks=%d unlocks=%d signals=%d\n", locks.load(), unlocks.load(),
          signals.load());
}

}  // namespace

int pthread_mutex_lock(pthread_mutex_t* mutex) noexcept {
  return forward(locks, "pthread_mutex_lock", mutex);
}
int pthread_mutex_unlock(pthread_mutex_t* mutex) noexcept {
  return forward(unlocks, "pthread_mutex_unlock", mutex);
}
int pthread_cond_signal(pthread_cond_t* cond) noexcept {
  return forward(signals, "pthread_cond_signal", cond);
}
