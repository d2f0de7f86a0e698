#include <doctest/doctest.h>

#include <sys/mman.h>
#include <atomic>
#include <deque>
#include <type_traits>

#include "inspect.hpp"
#include "support/stalls.hpp"

using namespace std::chrono_literals;
using spinpark::fair_mutex;
using spinpark::monitor;
using spinpark::recursive_mutex;
using spinpark::recursive_timed_mutex;
using spinpark::timed_mutex;

#define EVERY_TIMED_MUTEX timed_mutex, fair_mutex, recursive_timed_mutex, monitor
#define EVERY_MUTEX spinpark::mutex, recursive_mutex, EVERY_TIMED_MUTEX

namespace {

template <class Mutex>
bool another_thread_can_lock(Mutex& mutex) {
  bool taken = false;
  std::thread([&] { taken = std::unique_lock(mutex, std::try_to_lock).owns_lock(); }).join();
  return taken;
}

}  // namespace

TEST_CASE_TEMPLATE("a mutex is constant-initialized and works with the standard's guards", Mutex,
                   EVERY_MUTEX) {
  static_assert(!std::is_copy_constructible_v<Mutex> && !std::is_move_assignable_v<Mutex>);
  static_assert(std::is_nothrow_default_constructible_v<Mutex> && std::is_standard_layout_v<Mutex>);
  static constinit Mutex first;
  static constinit Mutex second;
  {
    const std::scoped_lock both(first, second);
    CHECK_FALSE(another_thread_can_lock(first));
    CHECK_FALSE(another_thread_can_lock(second));
  }
  CHECK(another_thread_can_lock(first));
}

TEST_CASE_TEMPLATE("a mutex excludes, and ends owning nothing", Mutex, EVERY_MUTEX) {
  constexpr int threads = 8;
  constexpr int rounds = 2000;
  Mutex mutex;
  int total = 0;
  test::run_threads(threads, [&](int /*index*/) {
    for (int round = 0; round < rounds; ++round) {
      const std::lock_guard held(mutex);
      const int before = total;
      if (round % 500 == 0) std::this_thread::sleep_for(200us);
      total = before + 1;
    }
  });
  CHECK(total == threads * rounds);
  CHECK(test::holds_no_pointer(mutex));
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE_TEMPLATE("plain, try, timed and cancelled locks mix", Mutex, EVERY_TIMED_MUTEX) {
  Mutex mutex;
  int total = 0;
  std::atomic<int> successes = 0;
  test::run_threads(8, [&](int index) {
    for (int round = 0; round < 600; ++round) {
      std::unique_lock held(mutex, std::defer_lock);
      if (index % 4 == 0) held.lock();
      if (index % 4 == 1) static_cast<void>(held.try_lock());
      if (index % 4 == 2) static_cast<void>(held.try_lock_for(round % 90 * 1us));
      if (index % 4 == 3 && mutex.try_lock_for(50us, std::stop_source().get_token())) {
        held = std::unique_lock(mutex, std::adopt_lock);
      }
      if (!held) continue;
      const int before = total;
      if (round % 20 == 0) std::this_thread::sleep_for(20us);
      total = before + 1;
      ++successes;
    }
  });
  CHECK(total == successes);
  CHECK(test::holds_no_pointer(mutex));
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE_TEMPLATE("a timed lock ends on its own clock, never early", Mutex, EVERY_TIMED_MUTEX) {
  Mutex mutex;
  const auto times_out = [&]<class Clock>(Clock /*clock*/) {
    const auto when = Clock::now() + 5ms;
    return !mutex.try_lock_until(when) && Clock::now() >= when;
  };
  std::unique_lock held(mutex);
  std::thread([&] {
    CHECK(times_out(std::chrono::steady_clock()));
    CHECK(times_out(std::chrono::system_clock()));
    CHECK(times_out(test::slow_clock()));
    CHECK_FALSE(mutex.try_lock_for(-1h));
    CHECK_FALSE(mutex.try_lock_for(std::chrono::duration<double>(0.001)));
    CHECK_FALSE(mutex.try_lock_until(std::chrono::system_clock::time_point::min()));
  }).join();

  std::thread patient(
      [&] { CHECK(std::unique_lock(mutex, std::chrono::hours::max()).owns_lock()); });
  test::wait_for_queue(mutex, 1);
  held.unlock();
  patient.join();
  CHECK(std::unique_lock(mutex, -1h).owns_lock());
}

TEST_CASE_TEMPLATE("a stop request ends a wait at any place in the queue", Mutex,
                   EVERY_TIMED_MUTEX) {
  for (const std::size_t stopped : {0U, 1U, 2U}) {
    Mutex mutex;
    std::unique_lock held(mutex);
    std::atomic<int> served = 0;
    std::vector<std::jthread> waiters;
    for (std::size_t index = 0; index < 3; ++index) {
      waiters.emplace_back([&](const std::stop_token& stop) {
        if (!mutex.lock(stop)) return;
        ++served;
        mutex.unlock();
      });
      test::wait_for_queue(mutex, index + 1);
    }
    waiters[stopped].request_stop();
    waiters[stopped].join();
    held.unlock();
    test::wait_until([&] { return served == 2; });
    waiters.clear();
    CHECK(served == 2);
    CHECK(test::holds_no_pointer(mutex));
  }
}

TEST_CASE("a fair mutex serves in order of arrival, ahead of its last holder") {
  const test::stall_watch stalls;
  fair_mutex mutex;
  std::vector<int> order;
  std::vector<std::jthread> waiters;
  mutex.lock();
  for (int index = 0; index < 6; ++index) {
    waiters.emplace_back([&, index] {
      const std::lock_guard held(mutex);
      order.push_back(index);
    });
    test::wait_for_queue(mutex, waiters.size());
  }
  mutex.unlock();
  mutex.lock();
  order.push_back(6);
  mutex.unlock();
  waiters.clear();
  CHECK(order.size() == 7);
  CHECK((std::is_sorted(order.begin(), order.end()) || stalls.saw_any()));
}

TEST_CASE("neighbours that time out together leave the queue empty") {
  fair_mutex mutex;
  for (int round = 0; round < 150; ++round) {
    mutex.lock();
    const auto when = std::chrono::steady_clock::now() + 1ms;
    test::run_threads(4, [&](int /*index*/) { CHECK_FALSE(mutex.try_lock_until(when)); });
    REQUIRE(test::holds_no_pointer(mutex));
    mutex.unlock();
    REQUIRE(std::unique_lock(mutex, std::try_to_lock).owns_lock());
  }
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE("with many CPUs, waiters that are woken early or form cohorts leave the queue clean") {
  const int cpus = spinpark::detail::usable_cpus.exchange(64);
  for (unsigned cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    spinpark::detail::machine_domains.note(cpu, {.id = cpu % 2, .most_cpus = 8});
  }
  spinpark::mutex mutex;
  int total = 0;
  test::run_threads(16, [&](int /*index*/) {
    for (int round = 0; round < 20'000; ++round) {
      const std::lock_guard held(mutex);
      ++total;
    }
  });
  CHECK(total == 16 * 20'000);
  CHECK(test::holds_no_pointer(mutex));
  CHECK(test::nodes_in_use() == 0);
  spinpark::detail::usable_cpus = cpus;
}

TEST_CASE("a holder that re-takes at once does not starve a visitor") {
  spinpark::mutex mutex;
  int visits = 0;
  std::thread visitor([&] {
    for (int visit = 0; visit < 50; ++visit) {
      std::this_thread::sleep_for(100us);
      const std::lock_guard held(mutex);
      ++visits;
    }
  });
  for (bool done = false; !done;) {
    const std::lock_guard held(mutex);
    const auto end = std::chrono::steady_clock::now() + 200us;
    while (std::chrono::steady_clock::now() < end) {
    }
    done = visits == 50;
  }
  visitor.join();
  CHECK(visits == 50);
}

TEST_CASE("the first sleeper survives a release that did not see it") {
  // Plays a holder that read the flags, was preempted, and then made its plain store.
  spinpark::detail::wait_queue queue;
  spinpark::detail::futex_word word{spinpark::detail::mutex_held};
  std::atomic<pid_t> id = 0;
  std::thread sleeper([&] {
    id = gettid();
    spinpark::detail::linked_mutex_claim wanted(queue, word, 0);
    CHECK(lock_contended(queue, wanted, spinpark::fairness::bounded, {}));
  });
  test::wait_until([&] { return word == spinpark::detail::thread_asleep && test::is_asleep(id); });
  word = 0;
  sleeper.join();
  CHECK(queue.has_flag(spinpark::detail::queue_flag::wake_promised));
}

TEST_CASE_TEMPLATE("the next owner may unmap the mutex at once", Mutex, spinpark::mutex, fair_mutex,
                   recursive_mutex, monitor) {
  struct shared_object {
    Mutex mutex;
    int users = 3;
  };
  for (int round = 0; round < 150; ++round) {
    void* page = mmap(nullptr, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    auto* object = new (page) shared_object;
    std::atomic<int> unmaps = 0;
    test::run_threads(3, [&](int /*index*/) {
      object->mutex.lock();
      if (round % 2 == 0) std::this_thread::sleep_for(30us);
      const bool is_last = --object->users == 0;
      object->mutex.unlock();
      if (!is_last) return;
      object->~shared_object();
      unmaps += munmap(page, 4096) == 0 ? 1 : 0;
    });
    REQUIRE(unmaps == 1);
  }
}

TEST_CASE("a recursive mutex is free only after as many unlocks as locks") {
  recursive_timed_mutex mutex;
  mutex.lock();
  CHECK(mutex.try_lock());
  CHECK(mutex.try_lock_for(0s));
  mutex.unlock();
  mutex.unlock();
  CHECK_FALSE(another_thread_can_lock(mutex));
  mutex.unlock();
  CHECK(another_thread_can_lock(mutex));
}

TEST_CASE("a recursive mutex refuses one hold too many") {
  recursive_timed_mutex mutex;
  mutex.lock();
  spinpark::detail::access::depth(mutex) = std::numeric_limits<std::uint32_t>::max();
  CHECK_FALSE(mutex.try_lock());
  CHECK_FALSE(mutex.try_lock_for(1ms));
  CHECK_THROWS_AS(mutex.lock(), std::system_error);
  spinpark::detail::access::depth(mutex) = 1;
  mutex.unlock();
  CHECK(another_thread_can_lock(mutex));
}

TEST_CASE(
    "a sleep bit clears the first waiter of stalling only while the lock does not turn over") {
  using namespace spinpark::detail;
  for (const bool turns_over : {false, true}) {
    wait_queue queue;
    std::deque<wait_node> nodes(2);
    for (wait_node& node : nodes) {
      node.home = &queue;
      append(queue, node);
    }
    stall_watchdog watchdog(queue, 0);
    for (int look = 0; look < 2; ++look) {
      if (turns_over) queue.acquisitions.advance();
      watchdog.look(nodes.back(), end_of_time, /*release_will_wake=*/true);
    }
    CHECK(((nodes.front().state & node_bit::stalled) != 0) == turns_over);
  }
}

TEST_CASE("a nap ends, though the clock is interposed and far ahead") {
  using namespace spinpark::detail;
  const auto real_clock = clock_reader.exchange([](clockid_t clock, timespec* time) {
    const int result = clock_gettime(clock, time);
    time->tv_sec += 86'400;
    return result;
  });
  CHECK(futex_nap(100 * microsecond) == sleep_end::timed_out);
  clock_reader = real_clock;
}

TEST_CASE(
    "a newcomer sleeps deeply only behind two timekeepers, each of which rouses the last waiter") {
  using namespace spinpark::detail;
  wait_queue queue;
  std::deque<wait_node> nodes(1);
  std::deque<watchdog_relay> relays;
  std::vector<watchdog_relay*> timekeepers;
  append(queue, nodes.front());
  const auto join = [&] {
    wait_node& ahead = nodes.back();
    wait_node& own = nodes.emplace_back();
    own.home = &queue;
    append(queue, own);
    watchdog_relay& relay = relays.emplace_back(queue, own, ahead, /*watches=*/true);
    const bool is_timekeeper = (own.state & node_bit::timekeeper) != 0;
    CHECK(relay.is_covered() == (!is_timekeeper && timekeepers.size() >= 2));
    if (is_timekeeper) timekeepers.push_back(&relay);
  };
  while (nodes.size() < 80) join();
  REQUIRE(timekeepers.size() == 2);

  wait_node& watched = *nodes.back().previous;
  for (watchdog_relay* timekeeper : timekeepers) {
    watched.state |= node_bit::deep_sleep;
    timekeeper->end();
    CHECK((watched.state & node_bit::deep_sleep) == 0);
    CHECK_FALSE(relays.back().is_covered());
  }
}
