// Fibers on one worker, whose holds and stacks are their own and not the worker's.
#include <mutex>

#include <spinpark/mutex.hpp>
#include <spinpark/sched.hpp>

#include "stage.hpp"

namespace {

namespace sched = spinpark::sched;

spinpark::mutex lock;
spinpark::mutex other;

NAMED_FRAME void victim() { const std::lock_guard held(lock); }

NAMED_FRAME void culprit(sched::scheduler& pool) {
  std::unique_lock held(lock);
  auto waiter = pool.spawn(victim);
  while (spinpark::detail::access::core(lock).queue().is_empty()) sched::yield();
  stage::sleep_ms(10);
  held.unlock();
  waiter.join();
}

NAMED_FRAME void holds_other_and_waits() {
  const std::lock_guard held(other);
  victim();
}

}  // namespace

int main() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
  sched::scheduler pool(1);
  pool.spawn([&] { culprit(pool); }).join();
  lock.lock();
  auto stuck = pool.spawn(holds_other_and_waits);
  stage::freeze();
}
