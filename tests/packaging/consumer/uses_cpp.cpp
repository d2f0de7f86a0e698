#include <spinpark/spinpark.h>
#include <spinpark/mutex.hpp>

#ifndef __cpp_exceptions
#error "the library's own flags reached its consumer"
#endif

int main() {
  spinpark::mutex mutex;
  const std::lock_guard held(mutex);
  spinpark_sem_t permits = SPINPARK_SEM_INITIALIZER(1);
  return !mutex.try_lock() && spinpark_sem_trywait(&permits) == 0 ? 0 : 1;
}
