// Locks in known states for a debugger.
#include <mutex>
#include <shared_mutex>

#include <spinpark/recursive_mutex.hpp>
#include <spinpark/semaphore.hpp>
#include <spinpark/shared_mutex.hpp>
#include <spinpark/spin/ticket_lock.hpp>

#include "stage.hpp"

spinpark::mutex linked;
spinpark::timed_mutex idle;
spinpark::recursive_mutex recursive;
spinpark::shared_mutex shared;
spinpark::binary_semaphore permit(0);
spinpark::ticket_lock spin;
std::mutex standard;
pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;

extern "C" NAMED_FRAME void scene_is_set() { _exit(0); }

int main() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
  linked.lock();
  recursive.lock();
  recursive.lock();
  shared.lock_shared();
  spin.lock();
  standard.lock();
  pthread_rwlock_wrlock(&rwlock);
  stage::crowd waiters;
  waiters.add_blocked([]() SPINPARK_NO_THREAD_SAFETY_ANALYSIS { linked.lock(); });
  waiters.add_blocked([]() SPINPARK_NO_THREAD_SAFETY_ANALYSIS { linked.lock(); });
  waiters.add_blocked([] { standard.lock(); });
  waiters.add_blocked([] { recursive.lock(); });
  waiters.add_blocked([]() SPINPARK_NO_THREAD_SAFETY_ANALYSIS { shared.lock(); });
  waiters.add_blocked([] { permit.acquire(); });
  waiters.add_blocked([] { pthread_rwlock_rdlock(&rwlock); });
  scene_is_set();
}
