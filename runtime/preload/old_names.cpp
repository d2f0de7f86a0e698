// Other names that old programs have for the same functions. When we have stepped aside, each must
// reach the next definition of its own name: an interposer may call __NAME to get past itself.
#include <pthread.h>

#include "exports.hpp"
#include "forwarding.hpp"
#include "libc_check.hpp"

// None takes more than two pointers.
#define SPINPARK_OLD_NAME(name)                                                      \
  extern "C" [[gnu::visibility("default")]] int old_name_of_##name(                  \
      void*, const void*) asm("spinpark___" #name);                                  \
  extern "C" int new_name_of_##name(void*, const void*) asm("spinpark_" #name);      \
  int old_name_of_##name(void* object, const void* attributes) {                     \
    static constinit spinpark::detail::next_function<int(void*, const void*)> next{  \
        "__" #name, SPINPARK_FIRST_GLIBC};                                           \
    return spinpark::detail::libc_matches() ? new_name_of_##name(object, attributes) \
                                            : next(object, attributes);              \
  }                                                                                  \
  SPINPARK_EXPORT_OLD(__##name, __##name, SPINPARK_FIRST_GLIBC)

SPINPARK_OLD_NAME(pthread_mutex_init);
SPINPARK_OLD_NAME(pthread_mutex_destroy);
SPINPARK_OLD_NAME(pthread_mutex_lock);
SPINPARK_OLD_NAME(pthread_mutex_trylock);
SPINPARK_OLD_NAME(pthread_mutex_unlock);
SPINPARK_OLD_NAME(pthread_rwlock_init);
SPINPARK_OLD_NAME(pthread_rwlock_destroy);
SPINPARK_OLD_NAME(pthread_rwlock_rdlock);
SPINPARK_OLD_NAME(pthread_rwlock_wrlock);
SPINPARK_OLD_NAME(pthread_rwlock_tryrdlock);
SPINPARK_OLD_NAME(pthread_rwlock_trywrlock);
SPINPARK_OLD_NAME(pthread_rwlock_unlock);
