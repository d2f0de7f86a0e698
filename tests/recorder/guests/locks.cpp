// Each kind of lock, with one known holder and known waiters. Built with and without optimization.
#include <condition_variable>
#include <mutex>
#include <shared_mutex>

#include <spinpark/condition_variable.hpp>
#include <spinpark/latch.hpp>
#include <spinpark/recursive_mutex.hpp>
#include <spinpark/semaphore.hpp>
#include <spinpark/set_name.hpp>
#include <spinpark/shared_mutex.hpp>
#include <spinpark/spin/ticket_lock.hpp>

#include "stage.hpp"

using stage::crowd;
using stage::sleep_ms;

namespace {

struct posix_spin_lock {
  posix_spin_lock() noexcept { pthread_spin_init(&native, PTHREAD_PROCESS_PRIVATE); }
  void lock() { pthread_spin_lock(&native); }
  void unlock() { pthread_spin_unlock(&native); }
  pthread_spinlock_t native{};
};

template <class Lock>
NAMED_FRAME void victim(Lock& lock) {
  const std::lock_guard held(lock);
}

template <class Lock>
NAMED_FRAME void bystander(Lock& lock) {
  const std::lock_guard held(lock);
}

template <class Lock>
NAMED_FRAME void culprit(Lock& lock, crowd& waiters, int count) {
  const std::lock_guard held(lock);
  for (int added = 0; added < count; ++added) waiters.add_blocked([&] { victim(lock); });
  sleep_ms(10);
}

// The culprit's call site is busy by the time that it matters, if `warm_ups` is large.
template <class Lock>
NAMED_FRAME void repeat_culprit(Lock& lock, crowd& waiters, int warm_ups) {
  for (int round = 0; round <= warm_ups; ++round) {
    const std::lock_guard held(lock);
    if (round < warm_ups) continue;
    waiters.add_blocked([&] { victim(lock); });
    sleep_ms(10);
  }
}

template <class Lock>
void ten_waiters() {
  static Lock global_lock;
  bystander(global_lock);
  crowd waiters;
  culprit(global_lock, waiters, 10);
}

template <class Lock>
void busy_holder() {
  Lock lock;
  crowd waiters;
  repeat_culprit(lock, waiters, 50'000);
}

// A spinning waiter never sleeps, so the holder waits for it to have drawn its ticket.
NAMED_FRAME void spin_culprit() {
  spinpark::ticket_lock lock;
  crowd waiters;
  const std::lock_guard held(lock);
  waiters.add([&] { victim(lock); });
  test::wait_until([&] { return spinpark::detail::access::core(lock).last_arrival() == 2; });
  sleep_ms(5);
}

template <class Lock>
NAMED_FRAME void brief_reader(Lock& lock, const std::atomic<bool>& may_leave) {
  const std::shared_lock held(lock);
  test::wait_until([&] { return may_leave.load(); });
}

template <class Lock>
NAMED_FRAME void slow_reader() {
  Lock lock;
  std::atomic<bool> may_leave{false};
  crowd writers;
  const std::shared_lock held(lock);
  {
    crowd readers;
    readers.add_blocked([&] { brief_reader(lock, may_leave); });
    writers.add_blocked([&] { victim(lock); });
    may_leave = true;
  }
  sleep_ms(50);
}

template <class Mutex, class Condition>
void idle_pool() {
  Mutex mutex;
  Condition has_work;
  spinpark::set_name(has_work, "has_work");
  bool is_over = false;
  crowd pool;
  for (int added = 0; added < 4; ++added) {
    pool.add_blocked([&] {
      std::unique_lock held(mutex);
      has_work.wait(held, [&] { return is_over; });
    });
  }
  sleep_ms(50);
  const std::lock_guard held(mutex);
  is_over = true;
  has_work.notify_all();
}

template <class Lock>
NAMED_FRAME void outlast_a_timeout() {
  Lock lock;
  const std::lock_guard held(lock);
  std::jthread([&] {
    if (lock.try_lock_for(std::chrono::milliseconds(10))) std::abort();
  }).join();
}

// Four lives at one address, with no init or destroy call. The second is never waited for.
template <class Lock>
void reuse_address() {
  alignas(Lock) std::array<std::byte, sizeof(Lock)> storage{};
  for (const std::string_view name : {"first", "unused", "", "</script>"}) {
    Lock& lock = *new (storage.data()) Lock;
    if (!name.empty()) spinpark::set_name(lock, std::string(name));
    crowd waiters;
    if (name != "unused") culprit(lock, waiters, 1);
  }
}

void semaphore_and_latch() {
  spinpark::binary_semaphore permit(0);
  spinpark::latch done(1);
  spinpark::set_name(permit, "permit");
  spinpark::set_name(done, "done");
  crowd waiters;
  waiters.add_blocked([&] { permit.acquire(); });
  waiters.add_blocked([&] { done.wait(); });
  permit.release();
  done.count_down();
}

template <class Lock>
NAMED_FRAME void take_then_want(Lock& first, Lock& second, const std::atomic<bool>& may_go_on) {
  const std::lock_guard held(first);
  test::wait_until([&] { return may_go_on.load(); });
  victim(second);
}

template <class Lock>
void deadlock() {
  Lock left;
  Lock right;
  for (int round = 0; round < 20'000; ++round) bystander(left);
  std::atomic<bool> may_go_on{false};
  crowd pair;
  pair.add_blocked([&] { take_then_want(left, right, may_go_on); });
  pair.add_blocked([&] { take_then_want(right, left, may_go_on); });
  may_go_on = true;
  stage::freeze();
}

// The upgrader waits for its own read hold.
void upgrade_over_own_read() {
  spinpark::shared_mutex lock;
  crowd upgrader;
  upgrader.add_blocked([&]() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    lock.lock_shared();
    lock.lock_upgrade();
    lock.unlock_upgrade_and_lock();
  });
  stage::freeze();
}

}  // namespace

int main(int count, char** arguments) {
  return stage::play(count > 1 ? arguments[1] : "",
                     {{"ten/std", ten_waiters<std::mutex>},
                      {"ten/std-recursive", ten_waiters<std::recursive_mutex>},
                      {"ten/std-shared", ten_waiters<std::shared_mutex>},
                      {"ten/posix-spin", ten_waiters<posix_spin_lock>},
                      {"ten/linked", ten_waiters<spinpark::mutex>},
                      {"ten/linked-recursive", ten_waiters<spinpark::recursive_mutex>},
                      {"ten/linked-shared", ten_waiters<spinpark::shared_mutex>},
                      {"busy/std", busy_holder<std::mutex>},
                      {"busy/linked", busy_holder<spinpark::mutex>},
                      {"readers/std", slow_reader<std::shared_mutex>},
                      {"readers/linked", slow_reader<spinpark::shared_mutex>},
                      {"pool/std", idle_pool<std::mutex, std::condition_variable>},
                      {"pool/linked", idle_pool<spinpark::mutex, spinpark::condition_variable>},
                      {"timeout/std", outlast_a_timeout<std::timed_mutex>},
                      {"timeout/linked", outlast_a_timeout<spinpark::timed_mutex>},
                      {"reuse/std", reuse_address<std::mutex>},
                      {"reuse/linked", reuse_address<spinpark::mutex>},
                      {"deadlock/std", deadlock<std::mutex>},
                      {"deadlock/linked", deadlock<spinpark::mutex>},
                      {"spin", spin_culprit},
                      {"semaphore", semaphore_and_latch},
                      {"upgrade", upgrade_over_own_read}});
}
