#include <doctest/doctest.h>

#include <atomic>
#include <deque>
#include <memory>
#include <random>
#include <stdexcept>

#include "inspect.hpp"
#include "support/sleeper.hpp"

using namespace std::chrono_literals;

#define EVERY_CONDITION spinpark::condition_variable, spinpark::condition_variable_any

TEST_CASE_TEMPLATE("one token goes round on notify_one alone", Condition, EVERY_CONDITION) {
  constexpr int passes = 6000;
  static constinit spinpark::mutex mutex;
  static constinit Condition token_is_free;
  bool is_free = true;
  int passed = 0;
  test::run_threads(6, [&](int index) {
    std::minstd_rand random(static_cast<unsigned>(index) + 1);
    for (int round = 0; round < passes / 6; ++round) {
      std::unique_lock held(mutex);
      // Timed waiters race their timeouts against the signals.
      while (!is_free) {
        if (index % 2 == 0) token_is_free.wait(held);
        if (index % 2 == 1) token_is_free.wait_for(held, random() % 100 * 1us);
      }
      is_free = false;
      held.unlock();
      if (random() % 32 == 0) std::this_thread::sleep_for(random() % 200 * 1us);
      held.lock();
      is_free = true;
      ++passed;
      if (random() % 2 == 0) held.unlock();
      token_is_free.notify_one();
    }
  });
  CHECK(passed == passes);
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE_TEMPLATE("a condition may be destroyed right after notify_all", Condition,
                   EVERY_CONDITION) {
  for (int round = 0; round < 100; ++round) {
    spinpark::mutex mutex;
    auto condition = std::make_unique<Condition>();
    int arrived = 0;
    std::atomic<int> finished = 0;
    test::run_threads(5, [&](int index) {
      std::unique_lock held(mutex);
      if (++arrived == 5) {
        condition->notify_all();
        condition.reset();
      }
      while (arrived < 5) condition->wait_for(held, index % 2 == 0 ? 1h : 20us);
      ++finished;
    });
    REQUIRE(finished == 5);
  }
}

TEST_CASE("after a long wait for a new condition's broadcast, no waiter spins on the next") {
  namespace detail = spinpark::detail;
  spinpark::mutex mutex;
  spinpark::condition_variable opened;
  bool is_open = false;
  std::deque<test::sleeper> waiters;
  for (int index = 0; index < 4; ++index) {
    waiters.emplace_back([&] {
      std::unique_lock held(mutex);
      std::construct_at(&detail::own_history().new_events);  // An earlier thread's.
      opened.wait(held, [&] { return is_open; });
      CHECK_FALSE(detail::spins_pay_for(detail::event_history()));
    });
  }
  std::this_thread::sleep_for(5ms);
  const std::lock_guard held(mutex);
  is_open = true;
  opened.notify_all();
}

TEST_CASE_TEMPLATE("a timed wait ends on its own clock, holding the lock", Condition,
                   EVERY_CONDITION) {
  spinpark::mutex mutex;
  Condition condition;
  std::unique_lock held(mutex);
  const auto times_out = [&]<class Clock>(Clock /*clock*/) {
    const auto when = Clock::now() + 5ms;
    return !condition.wait_until(held, when, [] { return false; }) && Clock::now() >= when;
  };
  CHECK(times_out(std::chrono::steady_clock()));
  CHECK(times_out(std::chrono::system_clock()));
  CHECK(times_out(test::slow_clock()));
  CHECK(condition.wait_for(held, 1ms) == std::cv_status::timeout);
  CHECK(condition.wait_for(held, std::chrono::hours::min()) == std::cv_status::timeout);
  CHECK(condition.wait_for(held, 0s, [] { return true; }));

  bool is_ready = false;
  const std::jthread notifier([&] {
    const std::lock_guard also_held(mutex);
    is_ready = true;
    condition.notify_one();
  });
  CHECK(condition.wait_for(held, std::chrono::hours::max(), [&] { return is_ready; }));
  held.unlock();
}

TEST_CASE_TEMPLATE("a stop request ends a condition wait", Condition, EVERY_CONDITION) {
  spinpark::mutex mutex;
  Condition condition;
  for (int round = 0; round < 200; ++round) {
    const std::jthread waiter([&](const std::stop_token& stop) {
      std::unique_lock held(mutex);
      const auto never = [] { return false; };
      CHECK_FALSE((round % 2 == 0 ? condition.wait(held, stop, never)
                                  : condition.wait_for(held, stop, 1h, never)));
    });
    if (round % 3 == 0) test::wait_for_nodes(1);
  }
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE("condition_variable_any survives an unlock that throws") {
  struct broken_lock {
    static void lock() {}
    static void unlock() { throw std::runtime_error("stuck"); }
  } lock;
  spinpark::condition_variable_any condition;
  CHECK_THROWS_AS(condition.wait(lock), std::runtime_error);
  CHECK(test::nodes_in_use() == 0);
}
