// The queue locks: order, timeouts, and the lives of their nodes.
#include <pthread.h>
#include <sys/resource.h>

#include <atomic>
#include <chrono>
#include <csignal>
#include <mutex>
#include <numeric>
#include <vector>

#include <spinpark/detail/mutex/core.hpp>

#include "fixtures.hpp"

#define TIMED_LOCKS spinpark::clh_timeout_lock, spinpark::composite_lock

namespace {

namespace detail = spinpark::detail;
using namespace std::chrono_literals;
using test::nodes_in_use;

template <class Lock>
auto last_arrival(Lock& lock) {
  return detail::access::core(lock).last_arrival();
}

// Returns once the new thread, which runs `body`, has joined the queue.
template <class Lock>
std::thread enqueue(Lock& lock, const test::task& body) {
  const auto before = last_arrival(lock);
  std::thread thread(body);
  test::wait_until([&] { return last_arrival(lock) != before; });
  return thread;
}

// A queued thread whose deadline passes when it is told to, by a jump in its own clock.
class timed_waiter {
 public:
  template <class Lock>
  explicit timed_waiter(Lock& lock)
      : thread_(enqueue(lock, [&lock, this] {
          own = this;
          took_lock_ = std::unique_lock(lock, 1h).owns_lock();
        })) {}

  void expire() { jumped_ = true; }

  // Stops it between its last look at the queue and its decision to leave, until expire().
  void stall() {
    should_stall_ = true;
    test::wait_until([&] { return stalled_.load(); });
  }

  // Whether it got the lock.
  bool finish() {
    thread_.join();
    return took_lock_;
  }

  bool expire_and_finish() {
    expire();
    return finish();
  }

 private:
  static int read_clock(clockid_t clock, timespec* time) {
    const int result = clock_gettime(clock, time);
    if (own == nullptr) return result;
    if (own->should_stall_) {
      own->stalled_ = true;
      test::wait_until([] { return own->jumped_.load(); });
    }
    if (own->jumped_) time->tv_sec += 86'400;
    return result;
  }

  static inline thread_local timed_waiter* own = nullptr;

  const bool clock_is_hooked_ = (detail::clock_reader = read_clock) != nullptr;
  std::atomic<bool> jumped_ = false;
  std::atomic<bool> should_stall_ = false;
  std::atomic<bool> stalled_ = false;
  bool took_lock_ = false;
  std::thread thread_;
};

// Holds a thread in a signal handler, as if it had been preempted.
class preemption {
 public:
  explicit preemption(std::thread& victim) {
    wanted = true;
    std::signal(SIGUSR1, [](int /*signal*/) {
      stopped = true;
      while (wanted) detail::yield_cpu();
      stopped = false;
    });
    pthread_kill(victim.native_handle(), SIGUSR1);
    test::wait_until([] { return stopped.load(); });
  }
  ~preemption() {
    wanted = false;
    test::wait_until([] { return !stopped; });
  }

 private:
  static inline std::atomic<bool> wanted = false;
  static inline std::atomic<bool> stopped = false;
};

struct half_speed_clock {
  using duration = std::chrono::nanoseconds;
  using rep = duration::rep;
  using period = duration::period;
  using time_point = std::chrono::time_point<half_speed_clock>;
  [[maybe_unused]] static constexpr bool is_steady = true;
  static time_point now() {
    return time_point(std::chrono::steady_clock::now().time_since_epoch() / 2);
  }
};

template <class Clock, class Lock>
void check_times_out_on(Lock& lock) {
  const auto when = Clock::now() + 2ms;
  CHECK_FALSE(lock.try_lock_until(when));
  CHECK((Clock::now() >= when));
  CHECK_FALSE(lock.try_lock_until(Clock::time_point::min()));
}

// Queues `waiters` threads, one after another, and checks that they are served so.
template <class Lock>
void check_order(int waiters) {
  Lock lock;
  std::vector<int> served;
  std::vector<std::thread> threads(static_cast<std::size_t>(waiters));
  lock.lock();
  int arrivals = 0;
  for (std::thread& thread : threads) {
    thread = enqueue(lock, [&, place = arrivals++] {
      const std::lock_guard held(lock);
      served.push_back(place);
    });
  }
  lock.unlock();
  for (std::thread& thread : threads) thread.join();
  std::vector<int> expected(threads.size());
  std::iota(expected.begin(), expected.end(), 0);
  CHECK(served == expected);
}

}  // namespace

TEST_CASE_TEMPLATE("waiters are served in order, even past an array's capacity", Lock,
                   spinpark::ticket_lock, spinpark::array_lock<>, spinpark::array_lock<2>,
                   spinpark::clh_lock, spinpark::mcs_lock, spinpark::clh_timeout_lock) {
  check_order<Lock>(7);
}

TEST_CASE("the composite lock serves in order the waiters that have its nodes") {
  check_order<spinpark::composite_lock>(4);
}

TEST_CASE_TEMPLATE("a thread releases and re-takes while its successor is preempted", Lock,
                   spinpark::clh_lock, spinpark::mcs_lock, TIMED_LOCKS) {
  Lock lock;
  std::string served;
  std::atomic<bool> holds = false;
  std::atomic<bool> may_release = false;
  lock.lock();
  // It queues for its first hold, so that it has a node to reuse too early.
  std::thread retaker = enqueue(lock, [&] {
    lock.lock();
    holds = true;
    test::wait_until([&] { return may_release.load(); });
    lock.unlock();
    const std::lock_guard held(lock);
    served += "retaker";
  });
  lock.unlock();
  test::wait_until([&] { return holds.load(); });
  [[maybe_unused]] const void* holder = last_arrival(lock);
  std::thread successor = enqueue(lock, [&] {
    const std::lock_guard held(lock);
    served += "successor, ";
  });
  if constexpr (std::is_same_v<Lock, spinpark::mcs_lock>) {
    // This lock's release waits for a successor that has yet to link itself to the holder.
    const auto& link = *static_cast<const detail::atomic<void*>*>(holder);
    test::wait_until([&] { return link.load() != nullptr; });
  }
  {
    const preemption stopped(successor);
    const auto before = last_arrival(lock);
    may_release = true;
    test::wait_until([&] { return last_arrival(lock) != before; });
    CHECK_FALSE(lock.try_lock());
  }
  retaker.join();
  successor.join();
  CHECK(served == "successor, retaker");
  CHECK(nodes_in_use() == 0);
}

TEST_CASE_TEMPLATE("a timed wait ends by its own clock, and not early", Lock, TIMED_LOCKS) {
  Lock lock;
  CHECK(std::unique_lock(lock, -1s).owns_lock());
  CHECK(std::unique_lock(lock, half_speed_clock::time_point::min()).owns_lock());
  lock.lock();
  test::on_another_thread([&] {
    check_times_out_on<std::chrono::steady_clock>(lock);
    check_times_out_on<std::chrono::system_clock>(lock);
    check_times_out_on<half_speed_clock>(lock);
    CHECK_FALSE(lock.try_lock_for(0s));
    CHECK_FALSE(lock.try_lock_for(std::chrono::duration<double>(1e-4)));
  });
  std::thread patient =
      enqueue(lock, [&] { CHECK(std::unique_lock(lock, std::chrono::hours::max()).owns_lock()); });
  lock.unlock();
  patient.join();
}

TEST_CASE_TEMPLATE("a last waiter that times out unlinks itself", Lock, TIMED_LOCKS) {
  Lock lock;
  const std::lock_guard held(lock);
  const auto holder = last_arrival(lock);
  for (int round = 0; round < 6; ++round) {  // More than the composite lock has nodes.
    CHECK_FALSE(timed_waiter(lock).expire_and_finish());
    CHECK(last_arrival(lock) == holder);
    CHECK(nodes_in_use() == 0);
  }
}

TEST_CASE_TEMPLATE("a successor steps over abandoned nodes and reclaims them", Lock, TIMED_LOCKS) {
  Lock lock;
  lock.lock();
  timed_waiter first(lock);
  const detail::wait_node* first_node = last_arrival(lock);
  timed_waiter second(lock);
  const detail::wait_node* second_node = last_arrival(lock);
  timed_waiter third(lock);
  CHECK_FALSE(second.expire_and_finish());
  CHECK_FALSE(first.expire_and_finish());
  test::wait_until([&] { return first_node->home == nullptr && second_node->home == nullptr; });
  lock.unlock();
  CHECK(third.finish());
  CHECK_FALSE(lock.is_locked());
  CHECK(nodes_in_use() == 0);
}

TEST_CASE_TEMPLATE("a release that races the last waiter's timeout is not lost", Lock,
                   TIMED_LOCKS) {
  Lock lock;
  lock.lock();
  timed_waiter waiter(lock);
  waiter.stall();
  lock.unlock();
  CHECK(waiter.expire_and_finish());
  CHECK_FALSE(lock.is_locked());
  CHECK(nodes_in_use() == 0);
}

TEST_CASE_TEMPLATE("a last waiter does not leave an abandoned node as the tail", Lock,
                   TIMED_LOCKS) {
  Lock lock;
  const std::lock_guard held(lock);
  const auto holder = last_arrival(lock);
  timed_waiter first(lock);
  timed_waiter second(lock);
  second.stall();
  CHECK_FALSE(first.expire_and_finish());
  CHECK_FALSE(second.expire_and_finish());
  CHECK(last_arrival(lock) == holder);
  CHECK(nodes_in_use() == 0);
}

TEST_CASE_TEMPLATE("neighbours that time out together leave nothing behind", Lock, TIMED_LOCKS) {
  Lock lock;
  for (int round = 0; round < 40; ++round) {
    lock.lock();
    timed_waiter first(lock);
    timed_waiter second(lock);
    first.expire();
    second.expire();
    lock.unlock();
    first.finish();
    second.finish();
    REQUIRE_FALSE(lock.is_locked());
    REQUIRE(nodes_in_use() == 0);
  }
}

TEST_CASE_TEMPLATE("a storm of short timeouts keeps exclusion and flat memory", Lock, TIMED_LOCKS) {
  const std::size_t capacity = std::max<std::size_t>(detail::spin_nodes.capacity(), 64);
  Lock lock;
  long count = 0;
  std::atomic<long> successes = 0;
  test::on_threads(8, [&](int index) {
    for (int round = 0; round < 3000; ++round) {
      const std::unique_lock held(lock, std::chrono::nanoseconds(100 << ((round + index) % 6)));
      if (!held) continue;
      test::increment_slowly(count);
      ++successes;
    }
  });
  CHECK(count == successes);
  CHECK_FALSE(lock.is_locked());
  CHECK(nodes_in_use() == 0);
  CHECK(detail::spin_nodes.capacity() <= capacity);
}

TEST_CASE("a composite waiter that finds no node can still time out") {
  spinpark::composite_lock lock;
  lock.lock();
  std::array queued{timed_waiter(lock), timed_waiter(lock), timed_waiter(lock), timed_waiter(lock)};
  const auto last = last_arrival(lock);
  test::on_another_thread([&] { CHECK_FALSE(lock.try_lock_for(1ms)); });
  CHECK(last_arrival(lock) == last);
  lock.unlock();
  for (timed_waiter& waiter : queued) CHECK(waiter.finish());
}

// ThreadSanitizer cannot live without new mappings, and QEMU ignores the limit.
#if defined(__x86_64__) && !defined(SPINPARK_DETAIL_TSAN)
TEST_CASE_TEMPLATE("a CLH lock works when memory is exhausted", Lock, spinpark::clh_lock,
                   spinpark::clh_timeout_lock) {
  constexpr int threads = 4;
  rlimit usual{};
  REQUIRE(getrlimit(RLIMIT_AS, &usual) == 0);
  const rlimit nothing{0, usual.rlim_max};
  Lock lock;
  long count = 0;
  std::atomic<int> started = 0;
  std::atomic<int> finished = 0;
  std::atomic<bool> exhausted = false;
  test::on_threads(threads, [&](int /*index*/) {
    if (++started == threads) exhausted = setrlimit(RLIMIT_AS, &nothing) == 0;
    test::wait_until([&] { return exhausted.load(); });
    while (detail::pooled_nodes::take(&count) != nullptr) continue;
    for (int round = 0; round < 200; ++round) {
      const std::lock_guard held(lock);
      test::increment_slowly(count);
    }
    if (++finished == threads) exhausted = setrlimit(RLIMIT_AS, &usual) != 0;
    test::wait_until([&] { return !exhausted; });
  });
  detail::spin_nodes.for_each_in_use(detail::node_pool::recycle);
  CHECK(count == threads * 200);
  CHECK_FALSE(lock.is_locked());
}
#endif
