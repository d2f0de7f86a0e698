// Run under faketime. A wait whose deadline reached the kernel unmoved would last a day, or spin.
#include <doctest/doctest.h>

#include <sys/resource.h>
#include <spinpark/spinpark.hpp>
#include <thread>

using namespace std::chrono_literals;
using std::chrono::steady_clock;
using std::chrono::system_clock;

namespace {

std::chrono::microseconds cpu_time() {
  rusage used{};
  getrusage(RUSAGE_THREAD, &used);
  return std::chrono::seconds(used.ru_utime.tv_sec + used.ru_stime.tv_sec) +
         std::chrono::microseconds(used.ru_utime.tv_usec + used.ru_stime.tv_usec);
}

}  // namespace

TEST_CASE_TEMPLATE("timed waits sleep until their time", Clock, system_clock, steady_clock) {
  const auto expect_sleep = [](auto succeeds) {
    const auto before = cpu_time();
    const auto when = Clock::now() + 100ms;
    CHECK(!succeeds(when));
    CHECK(Clock::now() >= when);
    CHECK(cpu_time() - before < 20ms);
  };
  spinpark::mutex lock;
  std::unique_lock held(lock);
  spinpark::condition_variable changed;
  expect_sleep([&](auto when) { return changed.wait_until(held, when, [] { return false; }); });
  expect_sleep([](auto when) { return spinpark::binary_semaphore(0).try_acquire_until(when); });
  expect_sleep([](auto when) { return spinpark::latch(1).wait_until(when); });

  spinpark::timed_mutex timed;
  spinpark::shared_timed_mutex table;
  const std::scoped_lock both(timed, table);
  std::jthread([&] {
    expect_sleep([&](auto when) { return timed.try_lock_until(when); });
    expect_sleep([&](auto when) { return table.try_lock_shared_until(when); });
  }).join();
}
