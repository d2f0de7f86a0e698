#include <doctest/doctest.h>

#include <atomic>
#include <sstream>
#include <stdexcept>

#include "inspect.hpp"
#include "support/stalls.hpp"

using namespace std::chrono_literals;
using spinpark::acquire_step;
using spinpark::fairness;
using spinpark::release_step;
using spinpark::request;
using spinpark::waiter_id;

namespace {

// A recursive writer counts up from zero, and readers count down.
struct read_write_rules {
  static acquire_step try_acquire(request asked) {
    if (asked.state != 0 && !asked.is_owner) return std::nullopt;
    return asked.state + asked.amount;
  }
  static release_step try_release(request asked) {
    if (!asked.is_owner) throw std::logic_error("not the owner");
    return {asked.state - asked.amount, asked.state == asked.amount};
  }
  static acquire_step try_acquire_shared(request asked) {
    return asked.state <= 0 ? acquire_step(asked.state - 1) : std::nullopt;
  }
  static release_step try_release_shared(request asked) {
    return {asked.state + 1, asked.state == -1};
  }
};
using read_write_lock = spinpark::synchronizer<read_write_rules>;

// Refuses at zero; an amount of -1 throws once it would succeed.
struct touchy_gate_rules {
  static acquire_step try_acquire_shared(request asked) {
    if (asked.state == 0) return std::nullopt;
    if (asked.amount == -1) throw std::runtime_error("touchy");
    return asked.state;
  }
  static release_step try_release_shared(request /*asked*/) { return {1}; }
};

struct half_of_the_rules {
  static acquire_step try_acquire(request asked);
};

template <class Synchronizer>
concept can_acquire = requires(Synchronizer& candidate) {
  candidate.acquire();
};

static_assert(spinpark::exclusive_rules<read_write_rules> &&
              spinpark::shared_rules<read_write_rules>);
static_assert(!spinpark::synchronizer_rules<half_of_the_rules>);
static_assert(can_acquire<read_write_lock> &&
              !can_acquire<spinpark::synchronizer<touchy_gate_rules>>);

// Returns the kernel's id of the new thread.
template <class Body>
pid_t start_thread(std::vector<std::jthread>& threads, Body body) {
  std::atomic<pid_t> id = 0;
  threads.emplace_back([&id, body]([[maybe_unused]] const std::stop_token& stop) {
    id = gettid();
    if constexpr (std::is_invocable_v<Body>) {
      body();
    } else {
      body(stop);
    }
  });
  test::wait_until([&] { return id != 0; });
  return id;
}

// Until it sleeps, a waiter may have yet to link its node, and may be passed as stalled.
template <class Synchronizer, class Body>
void enqueue(Synchronizer& lock, std::vector<std::jthread>& threads, Body body) {
  const pid_t id = start_thread(threads, body);
  test::wait_until([&] { return lock.is_queued(threads.back().get_id()) && test::is_asleep(id); });
}

}  // namespace

TEST_CASE("readers and writers of every form finish, and the lock ends free") {
  for (const fairness order : {fairness::barging, fairness::bounded, fairness::fifo}) {
    read_write_lock lock(0, order);
    int first = 0;
    int second = 0;
    std::atomic<int> torn_reads = 0;
    test::run_threads(8, [&](int index) {
      for (int round = 0; round < 600; ++round) {
        const auto delay = round % 60 * 1us;
        if (index < 3) {
          if (index == 0) lock.acquire();
          if ((index == 1 && !lock.try_acquire()) || (index == 2 && !lock.try_acquire_for(delay)))
            continue;
          ++first;
          if (round % 30 == 0) std::this_thread::sleep_for(20us);
          ++second;
          lock.release();
        } else {
          if (index > 4) lock.acquire_shared();
          if (index == 3 && !lock.try_acquire_shared()) continue;
          if (index == 4 && !lock.try_acquire_shared_for(delay)) continue;
          if (first != second) ++torn_reads;
          lock.release_shared();
        }
      }
    });
    CHECK(torn_reads == 0);
    CHECK(lock.state() == 0);
    CHECK_FALSE(lock.has_waiters());
    CHECK(test::nodes_in_use() == 0);
  }
}

TEST_CASE("the queue can be inspected, and shared wake-ups cascade as far as a writer") {
  read_write_lock lock(0, fairness::fifo);
  lock.acquire(2);
  CHECK_FALSE(lock.has_contended());
  CHECK_FALSE(lock.first_waiter());
  CHECK(lock.owner() == std::this_thread::get_id());

  spinpark::latch readers_may_leave(1);
  std::vector<std::jthread> threads;
  const auto reader = [&] {
    lock.acquire_shared();
    readers_may_leave.wait();
    lock.release_shared();
  };
  enqueue(lock, threads, reader);
  enqueue(lock, threads, reader);
  enqueue(lock, threads, [&] {
    lock.acquire();
    lock.release();
  });
  const std::vector<waiter_id> ids{threads[0].get_id(), threads[1].get_id(), threads[2].get_id()};

  CHECK(lock.has_contended());
  CHECK(lock.queue_length() == 3);
  CHECK(lock.waiters() == ids);
  CHECK(lock.first_waiter() == ids[0]);
  CHECK(lock.shared_waiters() == std::vector{ids[0], ids[1]});
  CHECK(lock.exclusive_waiters() == std::vector{ids[2]});
  CHECK(lock.has_queued_predecessors());
  CHECK_FALSE(lock.is_queued(waiter_id::current()));
  std::ostringstream shown;
  std::ostringstream expected;
  shown << lock;
  expected << "state=2 owner=" << std::this_thread::get_id() << " queued=3";
  CHECK(shown.str() == expected.str());

  const test::stall_watch stalls;
  CHECK(lock.try_acquire());  // The owner goes ahead of the queue.
  CHECK_FALSE(lock.release(2));
  CHECK(lock.release());
  test::wait_until([&] { return lock.state() == -2; });
  CHECK_FALSE(lock.owner());
  CHECK((stalls.saw_any() || !lock.try_acquire_shared()));  // Not ahead of the writer.
  readers_may_leave.count_down();
}

TEST_CASE("readers go on when the writer ahead of them is stopped") {
  read_write_lock lock(0, fairness::fifo);
  lock.acquire_shared();
  std::vector<std::jthread> threads;
  enqueue(lock, threads, [&](const std::stop_token& stop) { CHECK_FALSE(lock.acquire(1, stop)); });
  enqueue(lock, threads, [&] { lock.acquire_shared(); });
  threads[0].request_stop();
  threads.clear();
  CHECK(lock.state() == -2);

  std::stop_source stopped;
  stopped.request_stop();
  CHECK_FALSE(lock.acquire_shared(1, stopped.get_token()));
  CHECK_FALSE(lock.try_acquire_until(test::slow_clock::now() + 1ms));
  CHECK(lock.try_acquire_shared_until(std::chrono::system_clock::time_point()));
}

TEST_CASE("a rule that throws leaves the state and the queue sound") {
  spinpark::synchronizer<touchy_gate_rules> gate;
  std::vector<std::jthread> threads;
  std::atomic<int> passed = 0;
  for (int index = 0; index < 3; ++index) {
    enqueue(gate, threads, [&] { CHECK_THROWS_AS(gate.acquire_shared(-1), std::runtime_error); });
    enqueue(gate, threads, [&] {
      gate.acquire_shared();
      ++passed;
    });
  }
  gate.release_shared();
  threads.clear();
  CHECK(passed == 3);
  CHECK(test::nodes_in_use() == 0);

  read_write_lock lock;
  lock.acquire();
  std::thread([&] { CHECK_THROWS_AS(lock.release(), std::logic_error); }).join();
  CHECK(lock.is_held_by_caller());
  CHECK(lock.state() == 1);
}

TEST_CASE("changing the state directly wakes waiters") {
  spinpark::synchronizer<touchy_gate_rules> gate;
  std::vector<std::jthread> threads;
  enqueue(gate, threads, [&] { gate.acquire_shared(); });
  spinpark::state_type expected = 5;
  CHECK_FALSE(gate.compare_exchange_state(expected, 7));
  CHECK(expected == 0);
  CHECK(gate.compare_exchange_state(expected, 7));
  threads.clear();
  CHECK(gate.state() == 7);
}

TEST_CASE("a wait gives up every hold, and a signal moves the waiter to the lock's queue") {
  read_write_lock lock;
  read_write_lock::condition awaited(lock);
  read_write_lock::condition unrelated(lock);
  bool is_ready = false;
  std::vector<std::jthread> threads;
  pid_t first = 0;
  for (int holds = 1; holds <= 3; ++holds) {
    const pid_t id = start_thread(threads, [&, holds] {
      for (int hold = 0; hold < holds; ++hold) lock.acquire();
      awaited.wait([&] { return is_ready; });
      CHECK(lock.is_held_by_caller());
      CHECK(lock.state() == holds);
      lock.release(holds);
    });
    if (holds == 1) first = id;
    test::wait_until([&] { return awaited.waiter_count() == threads.size(); });
  }
  const std::vector<waiter_id> ids{threads[0].get_id(), threads[1].get_id(), threads[2].get_id()};

  lock.acquire();
  is_ready = true;
  unrelated.notify_all();
  CHECK(awaited.waiters() == ids);
  awaited.notify_one();
  CHECK(lock.first_waiter() == ids[0]);
  test::wait_until([&] { return test::is_asleep(first); });  // Or the others could pass it.
  awaited.notify_all();
  CHECK(lock.queue_length() == 3);
  CHECK_FALSE(awaited.has_waiters());
  lock.release();
  threads.clear();
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE("a condition's timed and stopped waits restore the holds") {
  read_write_lock lock;
  read_write_lock::condition condition(lock);
  const std::jthread waiter([&](const std::stop_token& stop) {
    lock.acquire(3);
    CHECK(condition.wait_for(1ms) == std::cv_status::timeout);
    CHECK_FALSE(condition.wait_until(std::chrono::system_clock::now(), [] { return false; }));
    CHECK_FALSE(condition.wait(stop, [] { return false; }));
    CHECK(lock.state() == 3);
    lock.release(3);
  });
}

TEST_CASE("only the owner may use a condition") {
  read_write_lock lock;
  read_write_lock other;
  read_write_lock::condition condition(lock);
  CHECK(lock.owns(condition));
  CHECK_FALSE(other.owns(condition));
  CHECK_THROWS_AS(condition.wait(), std::system_error);
  CHECK_THROWS_AS(condition.notify_one(), std::system_error);
  CHECK_THROWS_AS(condition.notify_all(), std::system_error);
}
