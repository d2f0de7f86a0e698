// What a lock learns from its waiters' spins and naps.
#include <doctest/doctest.h>

#include "inspect.hpp"

namespace {

namespace engine = spinpark::detail;

// A queue, and newcomers that spin for it by the shipped policy.
struct spun_lock {
  explicit spun_lock(int cpus = 2) : real_cpus(engine::usable_cpus.exchange(cpus)) {
    engine::spinning_allowed = true;
  }
  spun_lock(const spun_lock&) = delete;
  spun_lock& operator=(const spun_lock&) = delete;
  ~spun_lock() {
    engine::spinning_allowed = could_spin;
    engine::usable_cpus = real_cpus;
  }

  template <class TryTake>
  bool spin(TryTake try_take) {
    engine::traced_wait trace({&queue, &queue.flags, engine::lock_kind::mutex}, /*is_timed=*/false);
    engine::caller_priority priority(trace.latest);
    return engine::wait_policy(
               {queue, priority, trace, spinpark::fairness::bounded, true, false, false, false})
        .spin_as_newcomer(try_take);
  }

  const int real_cpus;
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

TEST_CASE("one hold that outlasts many spinners counts as one miss") {
  engine::lock_history history;
  for (int spinner = 0; spinner < 20; ++spinner) history.record_miss(/*count_before_spin=*/0);
  CHECK(history.miss_count() == 1);
}

TEST_CASE("an occasional waiter's spin ends though the lock keeps changing hands, and is no miss") {
  spun_lock lock(/*cpus=*/64);
  engine::own_history().frequency = 0;
  CHECK_FALSE(lock.spin([&] {
    for (int turn = 0; turn < 8; ++turn) lock.queue.acquisitions.advance();
    return false;
  }));
  CHECK(lock.queue.history.miss_count() == 0);
}

TEST_CASE("a cohort's followers sleep until its leader calls, and a full one takes no more") {
  const int lock = 0;
  const int other_lock = 0;
  constexpr int domain = 3;
  const engine::nanoseconds start = engine::now();
  const auto park = [](auto sleep) { return sleep(); };
  const auto follows = [&](const void* key, int of_domain, engine::nanoseconds until) {
    return engine::cohort(key).follow(of_domain, /*most_members=*/3, until, park);
  };
  engine::cohort leader(&lock);
  REQUIRE_FALSE(leader.follow(domain, 3, engine::end_of_time, park));
  const engine::futex_word& roll = engine::own_history().cohort_roll;

  std::atomic<int> called = 0;
  const auto follower = [&] { called += follows(&lock, domain, engine::end_of_time) ? 1 : 0; };
  std::thread first(follower);
  std::thread second(follower);
  test::wait_until([&] { return roll.load() % 256 == 3; });
  CHECK(called == 0);
  CHECK(leader.domain_called_since(start) == 0);
  CHECK(leader.call_followers());
  first.join();
  second.join();
  CHECK(called == 2);
  CHECK(leader.domain_called_since(start) == domain);
  CHECK(leader.domain_called_since(engine::now()) == 0);
  CHECK(engine::cohort(&other_lock).domain_called_since(start) == 0);

  // These followers' naps end at once, as they would behind a leader that had stalled.
  REQUIRE_FALSE(leader.follow(domain, 3, engine::end_of_time, park));
  CHECK(follows(&lock, domain, start));
  CHECK(follows(&lock, domain, start));
  CHECK_FALSE(follows(&lock, domain, start));
}

TEST_CASE("a lock stays hot through one watch that finds it cold") {
  engine::lock_history history;
  for (const bool found_hot : {true, true, true, false}) history.record_watch(found_hot);
  CHECK(history.is_hot());
  history.record_watch(false);
  CHECK_FALSE(history.is_hot());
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
