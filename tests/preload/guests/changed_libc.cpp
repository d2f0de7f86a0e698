// Stands in for a glibc that has changed one thing, which CHANGE names. The preload takes whatever
// defines gnu_get_libc_version for libc, and finds the rest in the real one.
#include <dlfcn.h>
#include <gnu/libc-version.h>
#include <pthread.h>

namespace {

enum class change { mutex, condition, rwlock, spin_lock, new_function, nothing };
constexpr change chosen = change::CHANGE;

template <class... Arguments>
int call_real(const char* name, const char* version, Arguments... arguments) {
  void* real = dlvsym(RTLD_NEXT, name, version);
  if (real == nullptr) real = dlsym(RTLD_NEXT, name);  // The port is newer than that version.
  return reinterpret_cast<int (*)(Arguments...)>(real)(arguments...);
}

}  // namespace

const char* gnu_get_libc_version() noexcept { return "2.99"; }

// Each change is to something that the tests' calls of the real functions do not mind.

int pthread_mutex_init(pthread_mutex_t* mutex, const pthread_mutexattr_t* mutexattr) noexcept {
  const int error = call_real("pthread_mutex_init", "GLIBC_2.2.5", mutex, mutexattr);
  if (chosen == change::mutex) mutex->__data.__list.__next = &mutex->__data.__list;
  return error;
}

int pthread_cond_init(pthread_cond_t* cond, const pthread_condattr_t* cond_attr) noexcept {
  const int error = call_real("pthread_cond_init", "GLIBC_2.3.2", cond, cond_attr);
  if (chosen == change::condition) cond->__data.__g1_orig_size = 4;
  return error;
}

int pthread_rwlock_init(pthread_rwlock_t* rwlock, const pthread_rwlockattr_t* attr) noexcept {
  const int error = call_real("pthread_rwlock_init", "GLIBC_2.34", rwlock, attr);
  if (chosen == change::rwlock) rwlock->__data.__pad2 = 1;
  return error;
}

int pthread_spin_trylock(pthread_spinlock_t* lock) noexcept {
  const int error = call_real("pthread_spin_trylock", "GLIBC_2.34", lock);
  if (chosen == change::spin_lock && error == 0) *lock = -1;
  return error;
}

// The version script gives this a version only in the library that tests for it.
extern "C" int pthread_cond_novelty(pthread_cond_t* /*condition*/) { return 0; }
