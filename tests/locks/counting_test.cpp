// Semaphores, latches and barriers.
#include <doctest/doctest.h>

#include <atomic>
#include <memory>

#include "inspect.hpp"

using namespace std::chrono_literals;

TEST_CASE("two releases race two acquires from zero") {
  static_assert(spinpark::binary_semaphore::max() == 1);
  static constinit spinpark::counting_semaphore<> permits(0);
  spinpark::barrier start(4);
  std::atomic<int> left_over = 0;
  test::run_threads(4, [&](int index) {
    for (int round = 0; round < 1500; ++round) {
      start.arrive_and_wait();
      index < 2 ? permits.acquire() : permits.release();
      start.arrive_and_wait();
      if (index == 0 && permits.try_acquire()) ++left_over;
    }
  });
  CHECK(left_over == 0);
}

TEST_CASE("one release of many permits wakes that many") {
  spinpark::counting_semaphore<8> permits(0);
  std::atomic<int> served = 0;
  std::vector<std::jthread> waiters;
  waiters.reserve(8);
  for (int index = 0; index < 8; ++index) {
    waiters.emplace_back(
        [&](const std::stop_token& stop) { served += permits.acquire(stop) ? 1 : 0; });
  }
  test::wait_for_nodes(8);
  permits.release(5);
  test::wait_until([&] { return served == 5; });
  waiters.clear();
  CHECK(served == 5);
  CHECK_FALSE(permits.try_acquire());
}

TEST_CASE("retried microsecond waits on an empty semaphore keep memory flat") {
  constexpr int threads = 24;
  const std::size_t capacity_before = spinpark::detail::process_nodes.capacity();
  spinpark::counting_semaphore<> permits(0);
  std::atomic<int> timeouts = 0;
  std::thread giver([&] {
    test::wait_until([&] { return timeouts > 20'000; });
    permits.release(threads);
  });
  test::run_threads(threads, [&](int index) {
    while (!permits.try_acquire_for((index + 1) * 2us)) ++timeouts;
  });
  giver.join();
  CHECK_FALSE(permits.try_acquire());
  CHECK(test::nodes_in_use() == 0);
  CHECK(spinpark::detail::process_nodes.capacity() <= capacity_before + 1024);
}

TEST_CASE("a semaphore or a latch may be freed by the thread that it lets in") {
  for (int round = 0; round < 300; ++round) {
    auto done = std::make_unique<spinpark::binary_semaphore>(0);
    auto opened = std::make_unique<spinpark::latch>(1);
    int result = 0;
    const std::jthread worker([&result, &semaphore = *done, &latch = *opened] {
      result = 1;
      semaphore.release();
      latch.count_down();
    });
    done->acquire();
    done.reset();
    REQUIRE(result == 1);
    opened->wait();
    opened.reset();
  }
}

TEST_CASE("a latch opens for everyone, at zero and not before") {
  static constinit spinpark::latch latch(10);
  latch.count_down(2);
  CHECK_FALSE(latch.try_wait());
  CHECK_FALSE(latch.wait_for(1ms));
  CHECK_FALSE(latch.wait_until(test::slow_clock::now() + 1ms));
  std::jthread([&](const std::stop_token& stop) { CHECK_FALSE(latch.wait(stop)); }).request_stop();

  std::array<int, 8> written{};
  test::run_threads(8, [&](int index) {
    written.at(static_cast<std::size_t>(index)) = 1;
    latch.arrive_and_wait();
    CHECK(std::count(written.begin(), written.end(), 1) == 8);
  });
  CHECK(latch.wait_for(0s));
}

TEST_CASE("a barrier completes each phase once, as members drop out") {
  constexpr int threads = 6;
  constexpr int phases_per_drop = 100;
  int phase = 0;
  std::atomic<int> out_of_step = 0;
  spinpark::barrier barrier(threads, [&]() noexcept { ++phase; });
  test::run_threads(threads, [&](int index) {
    for (int round = 0; round < (index + 1) * phases_per_drop; ++round) {
      if (phase != round) ++out_of_step;
      auto arrival = barrier.arrive();
      if (round % 64 == index) std::this_thread::sleep_for(300us);
      barrier.wait(std::move(arrival));  // NOLINT(performance-move-const-arg): the standard's form.
    }
    barrier.arrive_and_drop();
  });
  CHECK(out_of_step == 0);
  CHECK(phase == threads * phases_per_drop + 1);
}

TEST_CASE("one thread may arrive at a barrier for several") {
  spinpark::barrier barrier(3);
  auto first = barrier.arrive(2);
  barrier.arrive_and_wait();
  CHECK_NOTHROW(barrier.wait(std::move(first)));  // NOLINT(performance-move-const-arg)
}

TEST_CASE("a stop token in braces ends a timed wait") {
  spinpark::counting_semaphore<> permits(0);
  const std::jthread waiter([&](const std::stop_token& stop) {
    CHECK_FALSE(permits.try_acquire_for(std::chrono::hours(1), {stop}));
  });
  test::wait_for_nodes(1);
}
