// Real-time waiters are served by priority, whichever of them the kernel wakes first.
#include <spinpark/condition_variable.hpp>
#include <spinpark/semaphore.hpp>

#include "mutexes.hpp"
#include "posix_rwlock.hpp"

namespace model {
namespace {

// Threads 1 to 3 get these, in some order. Ties go to the earlier.
void choose_priorities() {
  constexpr std::array<std::array<int, 8>, 4> choices{
      {{0, 10, 20, 30}, {0, 0, 30, 10}, {0, 20, 10, 20}, {0, 30, 0, 20}}};
  engine::priority_of_thread = choices[any_below(choices.size())];
}

// Three threads block in `enter`, one after another. Then `open` runs, and each calls `leave`.
template <class Open, class Enter, class Leave>
void check_order_of_service(Open open, Enter enter, Leave leave) {
  choose_priorities();
  plain<int> served_last;
  int arrived = 0;
  const auto all_are_asleep = [&] {
    for (int thread = 1; thread <= arrived; ++thread) {
      if (!is_asleep(thread)) return false;
    }
    return true;
  };
  const auto visit = [&] {
    const int own = this_thread();
    wait_until([&] { return arrived == own - 1 && all_are_asleep(); });
    ++arrived;
    enter();
    const int before = served_last.get();
    const auto rank = [](int thread) {
      return 8 * engine::priority_of_thread[static_cast<std::size_t>(thread)] - thread;
    };
    check(before == 0 || rank(before) > rank(own), "waiters were not served by priority");
    served_last.set(own);
    leave();
  };
  run(
      [&] {
        wait_until([&] { return arrived == 3 && all_are_asleep(); });
        open();
      },
      visit, visit, visit);
}

SCENARIO(mutex_serves_by_priority, 1, 0) {
  const process world;
  core_mutex mutex(any_below(2) == 0 ? fairness::bounded : fairness::fifo);
  const auto unlock = [&] { mutex.unlock(); };
  mutex.lock();
  check_order_of_service(
      unlock, [&] { mutex.lock(); }, unlock);
}

SCENARIO(semaphore_serves_by_priority, 1, 0) {
  const process world;
  spinpark::counting_semaphore<> permits(0);
  const auto post = [&] { permits.release(); };
  check_order_of_service(
      post, [&] { permits.acquire(); }, post);
}

// Thread 2 reads and the others write.
SCENARIO(rwlock_serves_by_priority, 1, 0) {
  const process world;
  pthread_rwlock_t fields = PTHREAD_RWLOCK_INITIALIZER;
  fields.__data.__flags = any_below(3);
  engine::posix_rwlock lock(&fields);
  const auto unlock = [&] { lock.unlock(); };
  lock.lock(engine::side::writers);
  check_order_of_service(
      unlock,
      [&] { lock.lock(this_thread() == 2 ? engine::side::readers : engine::side::writers); },
      unlock);
}

SCENARIO(condition_serves_by_priority, 1, 0) {
  const process world;
  spinpark::mutex mutex;
  spinpark::condition_variable condition;
  set_age(engine::access::core(mutex));
  const auto signal = [&] {
    const std::lock_guard held(mutex);
    condition.notify_one();
  };
  const auto wait = [&] {
    std::unique_lock held(mutex);
    condition.wait(held);
  };
  check_order_of_service(signal, wait, signal);
}

// It was ordinary when it last waited. The model fails any yield by a real-time thread.
SCENARIO(thread_that_turns_real_time_does_not_yield, 2, 2) {
  const process world(process::spins::yes);
  engine::condition_list list;
  run(
      [&] {
        expect_short_waits();
        engine::caller_priority(now()).level();
        sleep_for(10 * engine::microsecond);  // The change of policy takes time.
        engine::priority_of_thread[0] = 100;
        engine::condition_wait(list, nullptr).await({{time_in(millisecond)}});
      },
      [&] { engine::condition_wait(list, nullptr).await({{time_in(millisecond)}}); });
}

SCENARIO(stalled_real_time_waiter_is_passed, 1, 10) {
  const process world;
  engine::priority_of_thread = {0, 20, 10 * static_cast<int>(any_below(2))};
  core_mutex mutex;
  protected_data data;
  const auto is_not_holder = [&] { return !mutex.core.seems_held_by_this_thread(); };
  allow_idling(promised_delay);
  mutex.lock();
  run([&] { mutex.unlock(); },
      [&] {
        allow_stall(is_not_holder);
        mutex.lock();
        allow_stall({});
        mutex.unlock();
      },
      [&] { write_under(mutex, data); });
}

SCENARIO(mixed_priorities_time_out_and_retry, -1, 40) {
  const process world(any_below(2) == 0 ? process::spins::no : process::spins::yes);
  for (int& priority : engine::priority_of_thread) priority = static_cast<int>(any_below(3));
  core_mutex mutex(static_cast<fairness>(any_below(3)));
  protected_data data;
  const auto twice = [&] {
    for (int round = 0; round < 2; ++round) {
      if (!mutex.lock_within({{any_below(3) == 0 ? time_in(millisecond) : never}})) continue;
      data.write();
      mutex.unlock();
    }
  };
  run(twice, twice, twice, twice, twice);
}

}  // namespace
}  // namespace model
