// Waiting for a predicate: monitor and guarded<T>.
#include <doctest/doctest.h>

#include <atomic>
#include <deque>
#include <stdexcept>

#include "inspect.hpp"

using namespace std::chrono_literals;

TEST_CASE("each unlock wakes a waiter whose predicate holds") {
  constexpr int threads = 8;
  constexpr int rounds = 400;
  spinpark::monitor monitor;
  int turn = 0;
  std::atomic<int> out_of_turn = 0;
  test::run_threads(threads, [&](int index) {
    const auto is_my_turn = [&] { return turn % threads == index; };
    for (int round = 0; round < rounds; ++round) {
      if (index % 3 == 0) monitor.lock_when(is_my_turn);
      while (index % 3 == 1 && !monitor.lock_when_for(is_my_turn, round % 50 * 1us)) {
      }
      if (index % 3 == 2) {
        monitor.lock();
        monitor.await(is_my_turn);
      }
      if (!is_my_turn()) ++out_of_turn;
      ++turn;
      monitor.unlock();
    }
  });
  CHECK(out_of_turn == 0);
  CHECK(turn == threads * rounds);
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE("one change that satisfies many reaches them all") {
  spinpark::guarded<int> stage(0);
  std::vector<std::jthread> waiters;
  for (std::size_t index = 0; index < 6; ++index) {
    waiters.emplace_back([&] {
      const auto value = stage.lock_when([](int current) { return current > 0; });
      ++*value;
    });
    test::wait_for_nodes(index + 1);
  }
  stage.with_lock([](int& value) { value = 1; });
  waiters.clear();
  CHECK(stage.with_lock([](int value) { return value; }) == 7);
}

TEST_CASE("a timed or stopped lock_when returns without the lock, even while another holds it") {
  spinpark::monitor monitor;
  const auto never = [] { return false; };
  const auto when = std::chrono::steady_clock::now() + 2ms;
  CHECK_FALSE(monitor.lock_when_until(never, when));
  CHECK(std::chrono::steady_clock::now() >= when);

  std::jthread waiter(
      [&](const std::stop_token& stop) { CHECK_FALSE(monitor.lock_when(never, stop)); });
  test::wait_for_nodes(1);
  const std::lock_guard held(monitor);
  waiter.request_stop();
  waiter.join();
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE("a predicate's exception goes to its own thread, which does not keep the lock") {
  spinpark::monitor monitor;
  bool is_broken = false;
  std::thread waiter([&] {
    const auto fragile = [&] { return is_broken ? throw std::runtime_error("broken") : false; };
    CHECK_THROWS_AS(monitor.lock_when(fragile), std::runtime_error);
  });
  test::wait_for_nodes(1);
  monitor.lock();
  is_broken = true;
  monitor.unlock();
  waiter.join();
  CHECK(std::unique_lock(monitor, std::try_to_lock).owns_lock());
}

TEST_CASE("a guarded value is a bounded queue with no condition variable") {
  using items = std::deque<int>;
  spinpark::guarded<items> queue;
  std::atomic<int> sum = 0;
  test::run_threads(6, [&](int index) {
    for (int item = 1; item <= 500; ++item) {
      if (index % 2 == 0) {
        queue.lock_when([](const items& held) { return held.size() < 2; })->push_back(item);
      } else {
        const auto held = queue.lock_when([](const items& all) { return !all.empty(); });
        sum += held->front();
        held->pop_front();
      }
    }
  });
  CHECK(sum == 3 * 500 * 501 / 2);
  CHECK_FALSE(queue.lock_when_for([](const items& held) { return !held.empty(); }, 1ms));
}

namespace {
template <class Handle>
concept dereferences = requires {
  *std::declval<Handle>();
};
}  // namespace

TEST_CASE("a guarded value is out of reach while another has it") {
  spinpark::guarded<std::string, spinpark::mutex> name(std::in_place, 3U, 'a');
  static_assert(dereferences<decltype(name.lock())&> && !dereferences<decltype(name.lock())>);
  {
    const auto held = name.lock();
    std::thread([&] { CHECK_FALSE(name.try_lock()); }).join();
    *held += "b";
  }
  CHECK(std::as_const(name).lock()->size() == 4);
  CHECK(name.try_lock());
}
