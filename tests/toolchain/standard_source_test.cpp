// Built twice, with LIBRARY as std and as spinpark, so it can rely only on what both offer.
#include <doctest/doctest.h>

#include <barrier>
#include <condition_variable>
#include <latch>
#include <mutex>
#include <semaphore>
#include <shared_mutex>
#include <spinpark/spinpark.hpp>
#include <thread>
#include <type_traits>

namespace library = LIBRARY;
using namespace std::chrono_literals;
using std::chrono::steady_clock;
using std::chrono::system_clock;

namespace {

template <class... Types>
constexpr bool are_pinned = (... && (std::is_nothrow_destructible_v<Types> &&
                                     !std::is_move_constructible_v<Types> &&
                                     !std::is_move_assignable_v<Types>));
static_assert(
    are_pinned<library::mutex, library::timed_mutex, library::recursive_mutex,
               library::recursive_timed_mutex, library::shared_mutex, library::shared_timed_mutex,
               library::condition_variable, library::condition_variable_any,
               library::binary_semaphore, library::latch, library::barrier<>>);
static_assert(std::is_nothrow_default_constructible_v<library::mutex>);
static_assert(std::is_same_v<library::binary_semaphore, library::counting_semaphore<1>>);
static_assert(library::counting_semaphore<5>::max() >= 5 && library::latch::max() > 0 &&
              library::barrier<>::max() > 0);
static_assert(!std::is_convertible_v<int, library::latch>);

constinit library::mutex global_mutex;
constinit library::latch global_latch{1};

}  // namespace

TEST_CASE_TEMPLATE("a mutex works with the standard's guards", Mutex, library::mutex,
                   library::timed_mutex, library::recursive_mutex, library::recursive_timed_mutex,
                   library::shared_mutex, library::shared_timed_mutex) {
  static_assert(std::is_standard_layout_v<Mutex>);
  struct {
    Mutex mutex;
    int value;
  } in_aggregate{};
  Mutex mutex = {};
  { const std::scoped_lock both(mutex, in_aggregate.mutex, global_mutex); }
  std::unique_lock held(mutex, std::try_to_lock);
  CHECK(held.owns_lock());
  std::thread([&] {
    CHECK(std::try_lock(in_aggregate.mutex, mutex) == 1);
    if constexpr (requires { mutex.try_lock_for(1ms); }) {
      CHECK_FALSE(std::unique_lock(mutex, 0.5ms).owns_lock());
      CHECK_FALSE(mutex.try_lock_for(-1ms));
      CHECK_FALSE(mutex.try_lock_until(system_clock::now() + 1ms));
    }
  }).join();
}

TEST_CASE("recursive and shared holds") {
  library::recursive_timed_mutex recursive;
  const std::lock_guard outer(recursive);
  CHECK(std::unique_lock(recursive, 1ms).owns_lock());

  library::shared_timed_mutex shared;
  const std::shared_lock reading(shared);
  std::thread([&] {
    CHECK(std::shared_lock(shared, 1ms).owns_lock());
    CHECK(std::shared_lock(shared, steady_clock::now()).owns_lock());
    CHECK_FALSE(shared.try_lock());
  }).join();
}

TEST_CASE_TEMPLATE("condition waits", Condition, library::condition_variable,
                   library::condition_variable_any) {
  Condition changed;
  bool is_ready = false;
  const auto ready = [&] { return is_ready; };
  std::unique_lock held(global_mutex);
  while (changed.wait_for(held, 1ms) != library::cv_status::timeout) {
  }
  CHECK(changed.wait_until(held, system_clock::now() - 1s) == std::cv_status::timeout);
  CHECK_FALSE(changed.wait_for(held, 1ms, ready));
  const std::jthread setter([&] {
    const std::lock_guard setting(global_mutex);
    is_ready = true;
    changed.notify_one();
    changed.notify_all();
  });
  changed.wait(held, ready);
  CHECK(changed.wait_until(held, steady_clock::now(), ready));
}

TEST_CASE("a stop request ends a wait") {
  library::condition_variable_any never;
  library::shared_mutex mutex;
  const std::jthread waiter([&](const std::stop_token& stop) {
    std::shared_lock held(mutex);
    CHECK_FALSE(never.wait(held, stop, [] { return false; }));
    CHECK_FALSE(never.wait_for(held, stop, 1h, [] { return false; }));
  });
}

TEST_CASE("semaphores, latches and barriers") {
  library::counting_semaphore permits{1};
  permits.release(2);
  permits.acquire();
  CHECK(permits.try_acquire_for(1s));
  CHECK(permits.try_acquire_until(steady_clock::now() + 1s));
  CHECK_FALSE(permits.try_acquire());

  int phases = 0;
  library::barrier meeting(2, [&]() noexcept { ++phases; });
  const std::jthread other([&] {
    global_latch.wait();
    meeting.arrive_and_drop();
  });
  CHECK_FALSE(global_latch.try_wait());
  global_latch.arrive_and_wait();
  typename decltype(meeting)::arrival_token arrival = meeting.arrive();
  meeting.wait(std::move(arrival));  // NOLINT(performance-move-const-arg): the standard's form.
  meeting.arrive_and_wait();
  CHECK(phases == 2);
}

TEST_CASE("a wait that is notified in time, and regains its mutex too late, has timed out") {
  library::mutex mutex;
  library::condition_variable changed;
  std::unique_lock held(mutex);
  const auto deadline = steady_clock::now() + 30ms;
  bool was_notified = false;
  const std::jthread notifier([&] {
    const std::lock_guard kept(mutex);
    was_notified = true;
    changed.notify_one();
    std::this_thread::sleep_until(deadline);
  });
  std::cv_status status = std::cv_status::no_timeout;
  while (!was_notified) status = changed.wait_until(held, deadline);
  CHECK(status == std::cv_status::timeout);
  held.unlock();
}
