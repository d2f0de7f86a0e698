// What must follow a fiber from one worker to another. Also built into one unit with the scheduler.
#include <unistd.h>
#include <exception>
#include <stdexcept>
#include <string>

#include "fixture.hpp"

namespace test {
namespace {

TEST_CASE("a fiber that moves sees its new worker, and its own errno") {
  on_parallel_pools([](sched::scheduler& pool) {
    pool.spawn([&] {
          for (int round = 0; round < 3; ++round) {
            const auto worker = sched::current_worker();
            const pid_t thread = gettid();
            errno = 1000 + round;
            move_to_another_worker(pool);
            const int carried = errno;
            close(-1);
            const int fresh = errno;
            CHECK(carried == 1000 + round);
            CHECK(fresh == EBADF);
            CHECK(sched::current_worker() != worker);
            CHECK(gettid() != thread);
          }
        })
        .join();
  });
}

TEST_CASE("fibers on one worker do not share errno") {
  on_every_pool([](sched::scheduler& pool) {
    run_mixed(pool, 8, 0, [](int index) {
      errno = index;
      for (int round = 0; round < 100; ++round) sched::yield();
      const int kept = errno;
      CHECK(kept == index);
    });
  });
}

TEST_CASE("fibers that yield and move inside catch blocks rethrow their own exceptions") {
  on_every_pool([](sched::scheduler& pool) {
    std::atomic<int> catching{0};
    run_mixed(pool, 2, 0, [&](int index) {
      std::string rethrown;
      try {
        try {
          throw std::runtime_error(std::to_string(index));
        } catch (...) {
          for (++catching; catching < 2;) sched::yield();
          if (pool.workers() > 1) move_to_another_worker(pool);
          sched::yield();
          throw;
        }
      } catch (const std::runtime_error& failure) {
        rethrown = failure.what();
      }
      CHECK(rethrown == std::to_string(index));
      CHECK(!std::current_exception());
    });
  });
}

TEST_CASE("only the fiber that is unwinding has an uncaught exception") {
  in_a_fiber([](sched::scheduler& pool) {
    struct switches_in_destructor {
      sched::scheduler& pool;
      ~switches_in_destructor() {
        CHECK(pool.spawn([] { return std::uncaught_exceptions(); }).join() == 0);
        if (pool.workers() > 1) move_to_another_worker(pool);
        CHECK(std::uncaught_exceptions() == 1);
      }
    };
    try {
      const switches_in_destructor guard{pool};
      throw std::runtime_error("in flight");
    } catch (const std::runtime_error&) {
      CHECK(std::uncaught_exceptions() == 0);
    }
  });
}

TEST_CASE("a fiber's local value and identity move with it") {
  const sched::fiber_local<int> local;
  on_parallel_pools([&](sched::scheduler& pool) {
    run_mixed(pool, 2, 0, [&](int index) {
      *local = index;
      const auto identity = spinpark::detail::waiter::current().id();
      move_to_another_worker(pool);
      CHECK(*local == index);
      CHECK(spinpark::detail::waiter::current().id() == identity);
    });
  });
}

}  // namespace
}  // namespace test
