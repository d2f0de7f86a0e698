// The linked types serve real-time threads by priority.
#include "support/real_time.hpp"

#include "inspect.hpp"

TEST_CASE_TEMPLATE("a lock serves real-time threads by priority", Lock, spinpark::mutex,
                   spinpark::fair_mutex, spinpark::recursive_mutex, spinpark::shared_mutex) {
  if (!test::real_time_is_allowed()) return;
  Lock lock;
  test::check_served_by_priority([&] { lock.lock(); }, [&](int /*priority*/) { lock.lock(); },
                                 [&] { lock.unlock(); });
}

TEST_CASE("a semaphore serves real-time threads by priority") {
  if (!test::real_time_is_allowed()) return;
  spinpark::counting_semaphore<> permits(1);
  test::check_served_by_priority([&] { permits.acquire(); },
                                 [&](int /*priority*/) { permits.acquire(); },
                                 [&] { permits.release(); });
}

TEST_CASE("a condition serves real-time threads by priority") {
  if (!test::real_time_is_allowed()) return;
  spinpark::mutex mutex;
  spinpark::condition_variable condition;
  bool has_token = false;
  test::check_served_by_priority([&] { has_token = false; },
                                 [&](int /*priority*/) {
                                   std::unique_lock held(mutex);
                                   condition.wait(held,
                                                  [&] { return std::exchange(has_token, false); });
                                 },
                                 [&] {
                                   const std::lock_guard held(mutex);
                                   has_token = true;
                                   condition.notify_one();
                                 });
}
