// A fiber's life: spawning, joining, stopping, local values, blocking calls and shutdown.
#include <memory>
#include <stdexcept>
#include <string>

#include <spinpark/latch.hpp>

#include "fixture.hpp"

namespace test {
namespace {

void check_joins(sched::scheduler& pool) {
  CHECK(pool.spawn([](int a, int b) { return a + b; }, 2, 3).join() == 5);
  CHECK(*pool.spawn([](auto moved) { return moved; }, std::make_unique<int>(7)).join() == 7);
  int referent = 0;
  CHECK(&pool.spawn([&]() -> int& { return referent; }).join() == &referent);
  auto thrower = start(pool, [] { throw std::range_error("from a fiber"); });
  CHECK_THROWS_AS(thrower.join(), std::range_error);
  CHECK(!thrower.joinable());
}

int fibonacci(sched::scheduler& pool, int n) {
  if (n < 2) return n;
  auto other = pool.spawn(fibonacci, std::ref(pool), n - 1);
  return fibonacci(pool, n - 2) + other.join();
}

void sleep_until_stopped() { CHECK(!sched::sleep_for(24h, sched::get_stop_token())); }

TEST_CASE("join gives the result or the exception, to a thread or a fiber") {
  on_every_pool(check_joins);
  in_a_fiber(check_joins);
}

TEST_CASE("fibers spawn and join a tree of fibers") {
  in_a_fiber([](sched::scheduler& pool) {
    CHECK(fibonacci(pool, fibers_are_costly ? 8 : 15) == (fibers_are_costly ? 21 : 610));
  });
}

TEST_CASE("a fiber can use, and end, another scheduler") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    sched::scheduler other(2);
    check_joins(other);
  });
}

TEST_CASE("a handle outlives its scheduler, and the callable does not outlive the fiber") {
  const auto captured = std::make_shared<int>(9);
  auto handle = sched::scheduler(2).spawn([captured] { return *captured; });
  CHECK(captured.use_count() == 1);
  CHECK(handle.join() == 9);
}

TEST_CASE("misuse and bad settings are errors that name the cause") {
  sched::fiber<void> empty;
  CHECK(error_of([&] { empty.join(); }) == std::errc::invalid_argument);
  CHECK(error_of([&] { empty.detach(); }) == std::errc::invalid_argument);
  const auto complaint = [](std::size_t workers, const sched::options& settings) -> std::string {
    try {
      const sched::scheduler pool(workers, settings);
    } catch (const std::invalid_argument& failure) {
      return failure.what();
    }
    return "";
  };
  CHECK(complaint(0, {}).find("workers is 0") != std::string::npos);
  CHECK(complaint(SIZE_MAX, {}).find("workers is") != std::string::npos);
  CHECK(complaint(1, {.stack_size = 100}).find("stack_size is 100") != std::string::npos);
  CHECK(complaint(1, {.stack_size = SIZE_MAX}).find("stack_size") != std::string::npos);
  CHECK(complaint(1, {.max_fibers = 0}).find("max_fibers") != std::string::npos);
  CHECK(complaint(1, {.max_blocking_threads = 0}).find("max_blocking") != std::string::npos);

  sched::scheduler pool(1);
  spinpark::latch assigned(1);
  spinpark::latch checked(1);
  sched::fiber<void> self = start(pool, [&] {
    constexpr auto deadlock = std::errc::resource_deadlock_would_occur;
    assigned.wait();
    CHECK(error_of([&] { self.join(); }) == deadlock);
    CHECK(error_of([&] { pool.shutdown(); }) == deadlock);
    CHECK(error_of([&] { sched::run_blocking([&] { pool.shutdown(); }); }) == deadlock);
    checked.count_down();
  });
  assigned.count_down();
  checked.wait();
}

TEST_CASE("spawning beyond max_fibers throws, and a join makes room") {
  sched::scheduler pool(2, {.max_fibers = 2});
  const auto sleeper = start(pool, sleep_until_stopped);
  for (int round = 0; round < 100; ++round) {
    const auto last = start(pool, sleep_until_stopped);
    CHECK(error_of([&] { start(pool, [] {}); }) == std::errc::resource_unavailable_try_again);
  }
}

TEST_CASE("a handle can wait with a limit, request a stop, and stops its fiber when dropped") {
  in_a_fiber([](sched::scheduler& pool) {
    auto sleeper =
        pool.spawn([](const std::stop_token& stop) { return sched::sleep_for(1h, stop); });
    CHECK(!sleeper.wait(1ms));
    std::stop_source impatient;
    const auto stopper = start(pool, [&] { impatient.request_stop(); });
    CHECK(!sleeper.wait(impatient.get_token()));
    sleeper.request_stop();
    CHECK(sleeper.wait(1h));
    CHECK(!sleeper.join());

    int ended = 0;
    const auto counted = [&] {
      sleep_until_stopped();
      ++ended;
    };
    {
      auto handle = start(pool, counted);
      handle = start(pool, counted);
      CHECK(ended == 1);
    }
    CHECK(ended == 2);
  });
  CHECK(!sched::get_stop_token().stop_possible());
}

TEST_CASE("a detach that races the fiber's end destroys the result once") {
  on_every_pool([](sched::scheduler& pool) {
    auto result = std::make_shared<int>();
    for (int round = 0; round < (fibers_are_costly ? 20 : 500); ++round) {
      auto handle = pool.spawn([&] { return result; });
      if (round % 3 == 0) sched::yield();
      if (round % 50 == 0) CHECK(handle.wait({}));
      handle.detach();
    }
    pool.shutdown();
    CHECK(result.use_count() == 1);
  });
}

TEST_CASE("shutdown stops and awaits sleeping, blocked, detached and unstarted fibers") {
  on_every_pool([](sched::scheduler& pool) {
    std::atomic<int> ended{0};
    sched::channel<int> empty(1);
    spinpark::latch shutting_down(1);
    const auto detached = [&](const std::function<void()>& body) {
      start(pool, [&ended, body] {
        body();
        ++ended;
      }).detach();
    };
    detached(sleep_until_stopped);
    detached([&] { CHECK(!empty.pop(sched::get_stop_token())); });
    detached([&] { sched::run_blocking([&] { shutting_down.wait(); }); });
    detached([&] {
      sleep_until_stopped();
      shutting_down.count_down();
      CHECK(sched::sleep_for(2ms));  // No token, so it runs its course.
      detached(sleep_until_stopped);
    });
    auto joinable = start(pool, sleep_until_stopped);

    run_threads(2, [&](int /*index*/) {
      pool.shutdown();
      CHECK(ended == 5);
    });
    CHECK(pool.live_fibers() == 0);
    joinable.join();
    CHECK(error_of([&] { start(pool, [] {}); }) == std::errc::operation_canceled);
  });
}

TEST_CASE("a scheduler can be destroyed while the thread that woke its last fiber is returning") {
  for (int round = 0; round < 100; ++round) {
    spinpark::latch gate(1);
    auto pool = std::make_unique<sched::scheduler>(1);
    start(*pool, [&] { gate.wait(); }).detach();
    const std::jthread waker([&] { gate.count_down(); });
    pool.reset();
    CHECK(gate.try_wait());
  }
}

TEST_CASE("each fiber and thread has its own local value, destroyed before it is joined") {
  struct tally {
    std::atomic<int>* destroyed = nullptr;
    ~tally() {
      sched::yield();
      ++*destroyed;
    }
  };
  const sched::fiber_local<int> number;
  const sched::fiber_local<tally> counted;
  on_every_pool([&](sched::scheduler& pool) {
    std::atomic<int> destroyed{0};
    run_mixed(pool, 20, 2, [&](int index) {
      CHECK(*number == 0);
      *number = index + 1;
      counted->destroyed = &destroyed;
      sched::yield();
      CHECK(*number == index + 1);
      for (int round = 0; round < 2; ++round) {
        const sched::fiber_local<int> at_the_same_address;
        CHECK((*at_the_same_address)++ == 0);
      }
    });
    CHECK(destroyed == 22);
  });
}

TEST_CASE("a blocking call frees the worker, and brings back its result, exception and errno") {
  in_a_fiber([](sched::scheduler& pool) {
    std::atomic<int> inside{0};
    run_mixed(pool, 4, 0, [&](int index) {
      const auto meet = [&] {
        ++inside;
        wait_until([&] { return inside == 4; });
        CHECK(!sched::current_worker());
        errno = 100 + index;
        return std::make_unique<int>(index);
      };
      const auto result = sched::run_blocking(meet);
      CHECK(errno == 100 + index);
      CHECK(*result == index);
    });
    CHECK_THROWS_AS(sched::run_blocking([] { throw std::range_error("off"); }), std::range_error);
  });
  CHECK(sched::run_blocking(gettid) == gettid());
}

TEST_CASE("blocking calls queue for a bounded number of threads") {
  sched::scheduler pool(2, {.max_blocking_threads = 1});
  std::vector<pid_t> thread_ids(20);
  run_mixed(pool, 20, 0, [&](int index) {
    thread_ids[static_cast<std::size_t>(index)] = sched::run_blocking(gettid);
  });
  CHECK(thread_ids == std::vector<pid_t>(20, thread_ids.front()));
}

}  // namespace
}  // namespace test
