#include <spinpark/spinpark.h>
#include <cstdio>
#include <spinpark/mutex.hpp>

#ifndef __cpp_exceptions
#error "the library's own flags reached its consumer"
#endif

int main() {
#ifdef SPINPARK_COMPILED
  std::printf("%d.%d.%d compiled\n", SPINPARK_VERSION_MAJOR, SPINPARK_VERSION_MINOR,
              SPINPARK_VERSION_PATCH);
#endif
#ifndef WITHOUT_C_API
  spinpark_sem_t permits = SPINPARK_SEM_INITIALIZER(1);
  if (spinpark_sem_trywait(&permits) != 0) return 1;
#endif
  spinpark::mutex mutex;
  const std::lock_guard held(mutex);
  return mutex.try_lock() ? 1 : 0;
}
