// Every kind of lock, used by fibers and threads together. With one worker, a wait that blocked
// the worker would hang.
#include <algorithm>
#include <mutex>
#include <shared_mutex>

#include <spinpark/spinpark.hpp>

#include "fixture.hpp"
#include "support/stalls.hpp"

namespace test {
namespace {

using action = std::function<void()>;
using timed_attempt = std::function<bool(std::chrono::microseconds, const std::stop_token&)>;

constexpr int fibers = 12;
constexpr int threads = 2;
constexpr int everyone = fibers + threads;
constexpr int rounds = 25;

// Fibers yield with the lock held. Threads do not, as that takes long on a loaded machine.
void yield_if_fiber() {
  if (sched::current_worker()) sched::yield();
}

void check_exclusion(sched::scheduler& pool, const action& lock, const action& unlock) {
  int counter = 0;
  run_mixed(pool, fibers, threads, [&](int /*index*/) {
    for (int round = 0; round < rounds; ++round) {
      lock();
      const int seen = counter;
      yield_if_fiber();
      counter = seen + 1;
      unlock();
    }
  });
  CHECK(counter == everyone * rounds);
}

// `attempt` must fail until `open()`, which the caller runs, and then succeed.
void check_limits(sched::scheduler& pool, const timed_attempt& attempt, const action& open) {
  run_mixed(pool, 3, 1, [&](int /*index*/) {
    const auto began = steady::now();
    CHECK(!attempt(1ms, {}));
    CHECK(steady::now() - began >= 1ms);
  });
  auto patient = start(pool, [&] { CHECK(attempt(1h, {})); });
  std::stop_source stop;
  std::atomic<int> asking{0};
  run_mixed(pool, 4, 1, [&](int index) {
    if (index == 3) {
      await([&] { return asking == 4; });
      stop.request_stop();
    } else {
      ++asking;
      CHECK(!attempt(1h, stop.get_token()));
    }
  });
  open();
  patient.join();
}

template <class Mutex>
void check_mutex(sched::scheduler& pool) {
  Mutex mutex;
  const action unlock = [&] { mutex.unlock(); };
  check_exclusion(
      pool, [&] { mutex.lock(); }, unlock);
  if constexpr (requires { mutex.try_lock_for(1ms); }) {
    const auto lock_impatiently = [&] {
      while (!mutex.try_lock_for(100us)) {
      }
    };
    check_exclusion(pool, lock_impatiently, unlock);
  }
  if constexpr (requires { mutex.try_lock_for(1ms, std::stop_token()); }) {
    mutex.lock();
    const auto attempt = [&](auto delay, const std::stop_token& stop) {
      const bool taken = mutex.try_lock_for(delay, stop);
      if (taken) mutex.unlock();
      return taken;
    };
    check_limits(pool, attempt, unlock);
  }
}

template <class Condition, class Mutex>
void check_condition(sched::scheduler& pool) {
  Mutex mutex;
  Condition changed;
  int turn = 0;
  run_mixed(pool, 4, 2, [&](int index) {
    for (int round = 0; round < rounds; ++round) {
      std::unique_lock held(mutex);
      changed.wait(held, [&] { return turn % 6 == index; });
      ++turn;
      changed.notify_all();
    }
  });
  CHECK(turn == 6 * rounds);

  const auto attempt = [&](auto delay, const std::stop_token& stop) {
    std::unique_lock held(mutex);
    return changed.wait_for(held, stop, delay, [&] { return turn == 0; });
  };
  check_limits(pool, attempt, [&] {
    const std::lock_guard held(mutex);
    turn = 0;
    changed.notify_one();
  });
}

// A user's own lock, which its owner may take again.
struct reentrant_rules {
  static spinpark::acquire_step try_acquire(spinpark::request asked) {
    if (asked.state != 0 && !asked.is_owner) return std::nullopt;
    return asked.state + asked.amount;
  }
  static spinpark::release_step try_release(spinpark::request asked) {
    if (!asked.is_owner) throw std::logic_error("not the owner");
    return {asked.state - asked.amount, asked.state == asked.amount};
  }
};
using reentrant_lock = spinpark::synchronizer<reentrant_rules>;

TEST_CASE("fibers and threads share each kind of mutex") {
  on_every_pool([](sched::scheduler& pool) {
    check_mutex<spinpark::mutex>(pool);
    check_mutex<spinpark::timed_mutex>(pool);
    check_mutex<spinpark::fair_mutex>(pool);
    check_mutex<spinpark::recursive_mutex>(pool);
    check_mutex<spinpark::recursive_timed_mutex>(pool);
    check_mutex<spinpark::monitor>(pool);
    check_mutex<spinpark::shared_mutex>(pool);
    check_mutex<spinpark::shared_timed_mutex>(pool);
  });
}

TEST_CASE("a fiber yields while holding a lock that another on its worker wants") {
  in_a_fiber([](sched::scheduler& pool) {
    spinpark::mutex mutex;
    bool was_released = false;
    mutex.lock();
    auto rival = start(pool, [&] {
      const std::lock_guard held(mutex);
      CHECK(was_released);
    });
    while (spinpark::detail::access::core(mutex).queue().is_empty()) sched::yield();
    was_released = true;
    mutex.unlock();
    rival.join();
  });
}

TEST_CASE("a lock belongs to the fiber, not to its worker") {
  in_a_fiber([](sched::scheduler& pool) {
    spinpark::recursive_mutex recursive;
    spinpark::mutex plain;
    spinpark::shared_mutex shared;
    reentrant_lock own;
    recursive.lock();
    plain.lock();
    shared.lock_shared();
    own.acquire();
    start(pool, [&] {
      CHECK(!recursive.try_lock());
      CHECK(!own.try_acquire());
      CHECK(!own.is_held_by_caller());
      CHECK_THROWS_AS(own.release(), std::logic_error);
    }).join();

    if (pool.workers() > 1) move_to_another_worker(pool);
    CHECK(recursive.try_lock());
    CHECK(own.owner() == spinpark::waiter_id::current());
    CHECK(own.release());
    shared.unlock_shared();
    plain.unlock();
    recursive.unlock();
    recursive.unlock();
    start(pool, [&] { const std::scoped_lock all(recursive, plain, shared); }).join();
  });
}

TEST_CASE("a fair mutex serves fibers and threads in the order that they came") {
  on_every_pool([](sched::scheduler& pool) {
    const stall_watch stalls;
    spinpark::fair_mutex mutex;
    const auto& queue = spinpark::detail::access::core(mutex).queue();
    std::vector<std::size_t> order;
    std::vector<sched::fiber<void>> waiters;
    mutex.lock();
    for (std::size_t index = 0; index < 6; ++index) {
      const auto take = [&, index] {
        const std::lock_guard held(mutex);
        order.push_back(index);
      };
      waiters.push_back(start(pool, [=] { index % 3 == 1 ? sched::run_blocking(take) : take(); }));
      wait_until([&] { return queue.length() == index + 1; });
    }
    mutex.unlock();
    waiters.clear();
    CHECK(order.size() == 6);
    CHECK((std::is_sorted(order.begin(), order.end()) || stalls.saw_any()));
  });
}

TEST_CASE("readers share and writers exclude") {
  on_every_pool([](sched::scheduler& pool) {
    spinpark::shared_timed_mutex mutex;
    spinpark::latch all_reading(everyone);
    int counter = 0;
    run_mixed(pool, fibers, threads, [&](int index) {
      {
        const std::shared_lock held(mutex);
        all_reading.arrive_and_wait();
      }
      for (int round = 0; round < rounds; ++round) {
        const bool upgrades = (index + round) % 5 == 0;
        upgrades ? mutex.lock_upgrade() : mutex.lock_shared();
        const int seen = counter;
        yield_if_fiber();
        CHECK(counter == seen);
        if (upgrades) {
          mutex.unlock_upgrade_and_lock();
          counter = seen + 1;
        }
        upgrades ? mutex.unlock() : mutex.unlock_shared();
      }
    });
    CHECK(counter == everyone * rounds / 5);

    mutex.lock();
    const auto read = [&](auto delay, const std::stop_token& stop) {
      return mutex.try_lock_shared_for(delay, stop) && std::shared_lock(mutex, std::adopt_lock);
    };
    check_limits(pool, read, [&] { mutex.unlock_and_lock_shared(); });
    const auto write = [&](auto delay, const std::stop_token& stop) {
      return mutex.try_lock_for(delay, stop) && std::unique_lock(mutex, std::adopt_lock);
    };
    check_limits(pool, write, [&] { mutex.unlock_shared(); });
  });
}

TEST_CASE("fibers and threads share conditions") {
  on_every_pool([](sched::scheduler& pool) {
    check_condition<spinpark::condition_variable, spinpark::mutex>(pool);
    check_condition<spinpark::condition_variable_any, spinpark::fair_mutex>(pool);
  });
}

TEST_CASE("fibers and threads share a monitor's predicates") {
  on_every_pool([](sched::scheduler& pool) {
    spinpark::guarded<int> turn(0);
    run_mixed(pool, 4, 2, [&](int index) {
      for (int round = 0; round < rounds; ++round) {
        const auto held = turn.lock_when([&](int value) { return value % 6 == index; });
        ++*held;
      }
    });
    CHECK(turn.with_lock([](int value) { return value; }) == 6 * rounds);
    const auto attempt = [&](auto delay, const std::stop_token& stop) {
      return turn.lock_when_for([](int value) { return value == 0; }, delay, stop).has_value();
    };
    check_limits(pool, attempt, [&] { turn.with_lock([](int& value) { value = 0; }); });
  });
}

TEST_CASE("fibers and threads share a semaphore") {
  on_every_pool([](sched::scheduler& pool) {
    spinpark::counting_semaphore<> permits(1);
    const action release = [&] { permits.release(); };
    check_exclusion(
        pool, [&] { permits.acquire(); }, release);
    permits.acquire();
    const auto attempt = [&](auto delay, const std::stop_token& stop) {
      return permits.try_acquire_for(delay, stop);
    };
    check_limits(pool, attempt, release);
    CHECK(!permits.try_acquire());
  });
}

TEST_CASE("fibers and threads share a latch and a barrier") {
  on_every_pool([](sched::scheduler& pool) {
    spinpark::latch gate(1);
    const auto attempt = [&](auto delay, const std::stop_token& stop) {
      return gate.wait_for(delay, stop);
    };
    check_limits(pool, attempt, [&] { gate.count_down(); });

    int phases = 0;
    spinpark::barrier meeting(everyone, [&]() noexcept { ++phases; });
    run_mixed(pool, fibers, threads, [&](int /*index*/) {
      for (int round = 1; round <= rounds; ++round) {
        meeting.arrive_and_wait();
        CHECK(phases == round);
      }
    });
  });
}

TEST_CASE("fibers and threads share a user's synchronizer and its condition") {
  on_every_pool([](sched::scheduler& pool) {
    reentrant_lock lock;
    const action release = [&] { lock.release(); };
    check_exclusion(
        pool, [&] { lock.acquire(); }, release);
    lock.acquire();
    const auto attempt = [&](auto delay, const std::stop_token& stop) {
      return lock.try_acquire_for(delay, 1, stop) && lock.release();
    };
    check_limits(pool, attempt, release);

    reentrant_lock::condition changed(lock);
    int turn = 0;
    run_mixed(pool, 4, 2, [&](int index) {
      lock.acquire(2);
      for (int round = 0; round < rounds; ++round) {
        while (turn % 6 != index) changed.wait();
        ++turn;
        changed.notify_all();
      }
      CHECK(lock.release(2));
    });
    CHECK(turn == 6 * rounds);
  });
}

}  // namespace
}  // namespace test
