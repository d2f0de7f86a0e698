// What a lock learns from its waiters' spins and naps.
#include <doctest/doctest.h>

#include "inspect.hpp"

namespace {

namespace engine = spinpark::detail;

// A queue, and newcomers that spin for it by the shipped policy.
struct spun_lock {
  spun_lock() { engine::spinning_allowed = true; }
  spun_lock(const spun_lock&) = delete;
  spun_lock& operator=(const spun_lock&) = delete;
  ~spun_lock() { engine::spinning_allowed = could_spin; }

  template <class TryTake>
  bool spin(TryTake try_take) {
    engine::nanoseconds time = engine::now();
    engine::caller_priority priority(time);
    return engine::wait_policy(
               {queue, priority, time, spinpark::fairness::bounded, true, false, false})
        .spin_as_newcomer(try_take);
  }

  const bool could_spin = engine::may_spin();
  engine::wait_queue queue;
};

}  // namespace

TEST_CASE("a lock's spin shrinks with failure, and a probe brings it back") {
  spun_lock lock;
  CHECK(lock.queue.history.halvings() == 0);
  for (int miss = 0; miss < 20; ++miss) CHECK_FALSE(lock.spin([] { return false; }));
  CHECK(lock.queue.history.spin_is_shortest());

  // The shortest spin has no time for so many looks.
  test::wait_until([&] {
    int looks = 0;
    return lock.spin([&] { return ++looks == 8; });
  });
  CHECK_FALSE(lock.queue.history.spin_is_shortest());
  for (int hit = 0; hit < 20; ++hit) CHECK(lock.spin([] { return true; }));
  CHECK(lock.queue.history.halvings() == 0);
}

TEST_CASE("a newcomer that keeps losing to others stops spinning") {
  spun_lock lock;
  int looks = 0;
  CHECK_FALSE(lock.spin([&] {
    lock.queue.acquisitions.advance();
    return ++looks == 20;
  }));
}

TEST_CASE("naps stop after two in a row were wasted, until one pays") {
  engine::lock_history history;
  for (const bool paid : {false, true, false}) history.record_nap(paid);
  CHECK(history.naps_pay());
  history.record_nap(false);
  CHECK_FALSE(history.naps_pay());
  history.record_nap(true);
  CHECK(history.naps_pay());
}
