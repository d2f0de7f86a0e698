#include <doctest/doctest.h>

#include <sys/wait.h>
#include <array>
#include <atomic>
#include <csignal>
#include <set>

#include <spinpark/detail/spinning.hpp>
#include <spinpark/detail/wait_limit.hpp>

#include "support/threads.hpp"

using namespace spinpark::detail;

TEST_CASE("deadlines saturate, and round up") {
  CHECK(deadline::at({-1, 0}, CLOCK_REALTIME).has_passed());
  CHECK(deadline::at({std::numeric_limits<time_t>::max(), 0}, CLOCK_REALTIME).is_never());
  CHECK(deadline::at({2, 5}, CLOCK_MONOTONIC).time == 2 * second + 5);
  CHECK_FALSE(deadline::is_valid({0, second}));
  CHECK_FALSE(deadline::is_valid({0, -1}));
  CHECK(deadline_after(std::chrono::hours::max()).is_never());
  CHECK(deadline_after(std::chrono::hours::min()).has_passed());
  CHECK(saturate(std::chrono::duration<int, std::pico>(1001)) == 2);
  CHECK(deadline_at(std::chrono::system_clock::now()).clock == CLOCK_REALTIME);
  CHECK(deadline{5}.within(second).time == 5);
  CHECK_FALSE(deadline{}.within(second).is_never());
}

TEST_CASE("a short nap within a real-time deadline does not follow that clock") {
  const deadline in_a_minute = deadline::after(60 * second, CLOCK_REALTIME);
  CHECK(in_a_minute.within(25 * millisecond, 7).clock == CLOCK_MONOTONIC);
  CHECK(in_a_minute.within(25 * millisecond, 7).time == 25 * millisecond + 7);
  CHECK(in_a_minute.within(2 * second).clock == CLOCK_REALTIME);
  CHECK(in_a_minute.within(2 * second).time < in_a_minute.time);
  CHECK(in_a_minute.within(61 * second).time == in_a_minute.time);
  CHECK(deadline{0, CLOCK_REALTIME}.within(millisecond).has_passed());
}

TEST_CASE("a futex wait that the kernel refuses ends the program") {
  const pid_t child = fork();
  if (child == 0) {
    std::signal(SIGABRT, [](int /*signal*/) { _exit(SIGABRT); });
    const std::array<futex_word, 2> words{};
    const char* misaligned = reinterpret_cast<const char*>(words.data()) + 1;
    futex_wait(*reinterpret_cast<const atomic<char>*>(misaligned), 1);
    _exit(0);
  }
  int status = 0;
  REQUIRE(waitpid(child, &status, 0) == child);
  CHECK(WEXITSTATUS(status) == SIGABRT);
}

TEST_CASE("a node's watcher is woken in a crowd too, but not moved") {
  wait_node node;
  const futex_word elsewhere{0};
  node.state = thread_asleep | node_bit::crowded;
  std::atomic<pid_t> id = 0;
  std::thread watcher([&] {
    id = gettid();
    CHECK(node.sleep(thread_asleep | node_bit::crowded, {}) == sleep_end::woken);
  });
  test::wait_until([&] { return id != 0 && test::is_asleep(id); });
  CHECK_FALSE(node.move_watcher_to(elsewhere));
  test::wait_until([&] { return node.wake_watcher(node.state); });
  watcher.join();
}

TEST_CASE("a futex wait ends at its deadline on either clock, and keeps errno") {
  const futex_word word{1};
  errno = EXDEV;
  const sleep_end mismatch = futex_wait(word, 0);
  CHECK(errno == EXDEV);
  CHECK(mismatch == sleep_end::disturbed);
  for (const clockid_t clock : {CLOCK_MONOTONIC, CLOCK_REALTIME}) {
    const deadline until = deadline::after(2 * millisecond, clock);
    CHECK(waiter::current().park(word, 1, until) == sleep_end::timed_out);
    CHECK(until.has_passed());
  }
}

TEST_CASE("a requeued sleeper is woken through its new futex") {
  const futex_word from{0};
  const futex_word to{0};
  std::thread sleeper([&] { CHECK(futex_wait(from, 0) == sleep_end::woken); });
  CHECK_FALSE(futex_requeue(from, 1, to));
  test::wait_until([&] { return futex_requeue(from, 0, to); });
  CHECK(futex_wake(&from, 1) == 0);
  CHECK(futex_wake(&to, 1) == 1);
  sleeper.join();
}

TEST_CASE("the pool gives each node to one taker, grows in proportion, and reuses") {
  static node_pool pool;
  constexpr std::size_t wanted = 5000;
  std::set<wait_node*> nodes;
  for (std::size_t id = 1; id <= wanted; ++id) nodes.insert(pool.take(&pool, id << 23));
  CHECK(nodes.size() == wanted);
  CHECK_FALSE(nodes.contains(nullptr));
  const std::size_t capacity = pool.capacity();
  CHECK(capacity <= 4 * wanted);
  for (wait_node* node : nodes) node_pool::recycle(*node);

  std::atomic<int> shared_nodes = 0;
  test::run_threads(4, [&](int index) {
    for (int round = 0; round < 20'000; ++round) {
      wait_node* node = pool.take(&index, /*waiter_id=*/1);
      if (node->home.load() != &index) ++shared_nodes;
      node_pool::recycle(*node);
    }
  });
  CHECK(shared_nodes == 0);
  CHECK(pool.capacity() == capacity);
}

TEST_CASE("spinning for an event follows how long its waits are") {
  event_history history;
  for (int wait = 0; wait < 10; ++wait) history.record(false);
  CHECK_FALSE(history.spins_pay());
  for (int wait = 0; wait < 100; ++wait) history.record(true);
  CHECK(history.spins_pay());
}

TEST_CASE("a new condition goes by its waiter's first waits on those before it") {
  event_history old;
  for (int wait = 0; wait < 100; ++wait) old.record(true);
  for (const bool were_short : {true, false}) {
    for (int wait = 0; wait < 100; ++wait) record_wait_for_new_event(were_short);
    CHECK(spins_pay_for(event_history()) == were_short);
    CHECK(spins_pay_for(old));
  }
}
