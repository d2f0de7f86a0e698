// Known answers for each kind of lock, preloaded and linked, in optimized and unoptimized programs.
#include <numeric>

#include "recording.hpp"

using namespace test;

namespace {

template <class Check>
void for_each_build(Check check) {
  for (const std::string guest : {OPTIMIZED_PATH, UNOPTIMIZED_PATH}) {
    CAPTURE(guest);
    check(guest);
  }
}

// Runs FAMILY/std and FAMILY/linked.
template <class Check>
void for_each_form(const std::string& family, Check check) {
  for_each_build([&](const std::string& guest) {
    for (const std::string form : {"/std", "/linked"}) {
      CAPTURE(form);
      check(guest, family + form);
    }
  });
}

template <class Counts>
std::uint64_t sum(const Counts& counts) {
  return std::accumulate(counts.begin(), counts.end(), std::uint64_t{0});
}

void check_ten_waiters(const std::string& guest, const std::string& form, lock_kind kind) {
  CAPTURE(form);
  const std::uint64_t start = monotonic_time();
  const recording profile(guest, "ten/" + form);
  const std::uint64_t elapsed = monotonic_time() - start;
  const lock_record& lock = profile.only_lock();
  CHECK(lock.kind == kind);
  CHECK(((lock.flags & lock_flag::linked) != 0) == form.starts_with("linked"));
  CHECK(mentions(profile.symbol_at(lock.global), {"global_lock"}));
  CHECK(lock.threads == 10);
  CHECK(lock.most_waiters == 10);
  CHECK(lock.waits.count == 10);
  CHECK(lock.waits.parked == 10);
  CHECK(lock.waits.time >= 100 * millisecond);
  CHECK(lock.waits.time <= 10 * lock.waits.longest);
  CHECK(lock.waits.longest <= elapsed);
  CHECK(sum(std::span(lock.histogram).subspan(wait_scale::bucket_of(10 * millisecond))) == 10);
  CHECK(sum(profile.at<timeline_record>(table::timelines, lock.timeline).time) == lock.waits.time);
  CHECK(sum(profile.head().timeline) == lock.waits.time);

  const auto waiters = profile.all<waiter_record>(table::waiters);
  REQUIRE(waiters.size() == 1);
  CHECK(waiters[0].waits.time == lock.waits.time);
  CHECK(mentions(profile.describe(waiters[0].stack), {"victim"}));
  CHECK(profile.at<stack_record>(table::stacks, waiters[0].stack).is_partial == 0);

  CHECK(profile.charged_to("culprit") >= 100 * millisecond);
  CHECK(profile.charged_to("bystander") == 0);
  CHECK(static_cast<double>(profile.charged_to("")) ==
        doctest::Approx(static_cast<double>(lock.waits.time)).epsilon(0.01));
  CHECK(profile.waiting_threads().empty());
}

}  // namespace

TEST_CASE("ten waiters blocked for 10 ms are charged to a holder that took the fast path") {
  for_each_build([](const std::string& guest) {
    for (const std::string form : {"std", "linked"}) {
      check_ten_waiters(guest, form, lock_kind::mutex);
      check_ten_waiters(guest, form + "-recursive", lock_kind::recursive_mutex);
      check_ten_waiters(guest, form + "-shared", lock_kind::rwlock);
    }
    check_ten_waiters(guest, "posix-spin", lock_kind::spin_lock);
  });
}

TEST_CASE("a holder at a busy call site is found") {
  for_each_form("busy", [](const std::string& guest, const std::string& scenario) {
    const recording profile(guest, scenario);
    CHECK(profile.charged_to("repeat_culprit") >= 10 * millisecond);
    const holder_record& holder = profile.at<holder_record>(table::holders, 1);
    CHECK(mentions(profile.describe(holder.stack) + profile.describe(holder.release_stack),
                   {"repeat_culprit", "main"}));
  });
}

TEST_CASE("a writer's wait is charged to the reader that stayed") {
  for_each_form("readers", [](const std::string& guest, const std::string& scenario) {
    const recording profile(guest, scenario);
    REQUIRE(profile.all<holder_record>(table::holders).size() == 2);
    for (const holder_record& holder : profile.all<holder_record>(table::holders)) {
      const bool is_brief =
          profile.describe(holder.stack).find("brief_reader") != std::string::npos;
      CHECK(holder.time > (is_brief ? 0 : 50 * millisecond));
      CHECK(holder.mode == lock_mode::shared);
    }
  });
}

TEST_CASE("a waiter that only spins is recorded, with its holder") {
  const recording profile(OPTIMIZED_PATH, "spin");
  CHECK(profile.only_lock().kind == lock_kind::spin_lock);
  CHECK(profile.only_lock().waits.count == 1);
  CHECK(profile.only_lock().waits.parked == 0);
  CHECK(profile.charged_to("spin_culprit") >= millisecond);
}

TEST_CASE("an idle pool is not contention") {
  for_each_form("pool", [](const std::string& guest, const std::string& scenario) {
    const recording profile(guest, scenario);
    const lock_record& condition = profile.at<lock_record>(table::locks, 1);
    CHECK(condition.kind == lock_kind::condition);
    CHECK(profile.name_of(condition) == "has_work");
    CHECK(condition.threads == 4);
    CHECK(condition.waits.time >= 200 * millisecond);
    std::uint64_t contention = 0;
    for (const lock_record& lock : profile.locks().subspan(1)) contention += lock.waits.time;
    CHECK(sum(profile.head().timeline) == contention);
  });
}

TEST_CASE("a wait that times out is counted, and charged when the holder lets go") {
  for_each_form("timeout", [](const std::string& guest, const std::string& scenario) {
    const recording profile(guest, scenario);
    const wait_totals& waits = profile.only_lock().waits;
    CHECK(waits.timeouts == 1);
    CHECK(waits.count == 1);
    CHECK(static_cast<double>(profile.charged_to("outlast_a_timeout")) ==
          doctest::Approx(static_cast<double>(waits.time)).epsilon(0.01));
  });
}

TEST_CASE("a new lock at an old address has its own record and name, with no init or destroy") {
  for_each_form("reuse", [](const std::string& guest, const std::string& scenario) {
    const recording profile(guest, scenario);
    std::string names;
    for (const lock_record& lock : profile.locks()) {
      CHECK(lock.address == profile.locks()[0].address);
      CHECK(lock.waits.count == 1);
      names += profile.name_of(lock) + ",";
    }
    CHECK(names == "first,,</script>,");
  });
}

TEST_CASE("semaphores and latches have their kinds") {
  const recording profile(OPTIMIZED_PATH, "semaphore");
  REQUIRE(profile.locks().size() == 2);
  CHECK(profile.locks()[0].kind == lock_kind::semaphore);
  CHECK(profile.name_of(profile.locks()[0]) == "permit");
  CHECK(profile.locks()[1].kind == lock_kind::gate);
  CHECK(profile.name_of(profile.locks()[1]) == "done");
}

TEST_CASE("the live table shows both sides of a deadlock") {
  for_each_form("deadlock", [](const std::string& guest, const std::string& scenario) {
    const recording profile;
    const frozen_guest running(profile, guest, scenario);
    wait_until([&] { return profile.waiting_threads().size() == 2; });
    const auto pair = profile.waiting_threads();
    for (std::size_t side = 0; side < 2; ++side) {
      const thread_record& thread = *pair[side];
      REQUIRE(thread.hold_count == 1);
      CHECK(thread.holds[0].address() == pair[1 - side]->wait.address);
      CHECK(thread.wait.flags == 0);
      CHECK(mentions(profile.describe(thread.holds[0].stack()), {"take_then_want"}));
      CHECK(mentions(profile.describe(thread.wait.stack), {"victim", "take_then_want"}));
    }
  });
}

TEST_CASE("the live table has each hold's mode") {
  const recording profile;
  const frozen_guest running(profile, OPTIMIZED_PATH, "upgrade");
  REQUIRE(profile.waiting_threads().size() == 1);
  const thread_record& thread = *profile.waiting_threads()[0];
  CHECK(thread.wait.mode == lock_mode::upgrade);
  REQUIRE(thread.hold_count == 2);
  CHECK(thread.holds[0].mode() == lock_mode::shared);
  CHECK(thread.holds[1].mode() == lock_mode::upgradable);
  CHECK(thread.holds[0].address() == thread.wait.address);
}

TEST_CASE("linked locks and set_name work with no recorder") {
  CHECK(run({{OPTIMIZED_PATH, "reuse/linked"}, {"SPINPARK_PROFILE"}}).status == 0);
  CHECK(run({{OPTIMIZED_PATH, "reuse/linked"}, {"SPINPARK_PROFILE=/nonexistent"}}).status == 0);
}

#ifdef FIBERS_PATH
TEST_CASE("fibers have their own stacks, holds and waits") {
  const recording profile;
  const frozen_guest running(profile, FIBERS_PATH, "");
  const auto is_stuck = [](const thread_record* thread) { return thread->hold_count == 1; };
  wait_until([&] { return std::ranges::any_of(profile.waiting_threads(), is_stuck); });
  CHECK(profile.charged_to("culprit") >= 10 * millisecond);
  const auto waiting = profile.waiting_threads();
  const thread_record& fiber = **std::ranges::find_if(waiting, is_stuck);
  CHECK(fiber.tid == 0);
  CHECK(fiber.fiber != 0);
  CHECK(mentions(profile.describe(fiber.holds[0].stack()), {"holds_other_and_waits"}));
  CHECK(mentions(profile.describe(fiber.wait.stack), {"victim", "holds_other_and_waits"}));
}
#endif
