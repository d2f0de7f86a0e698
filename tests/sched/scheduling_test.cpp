// Who runs when: yielding, timers, stealing, starvation and idleness.
#include <sys/resource.h>
#include <algorithm>
#include <random>
#include <set>
#include <string>

#include <spinpark/latch.hpp>
#include <spinpark/semaphore.hpp>

#include "../../sched/src/switch_lock.hpp"
#include "../../sched/src/timer_heap.hpp"
#include "fixture.hpp"
#include "sockets.hpp"

namespace test {
namespace {

struct slow_clock {
  using duration = steady::duration;
  using time_point = std::chrono::time_point<slow_clock, duration>;
  static time_point now() { return time_point(steady::now().time_since_epoch() / 2); }
};

// Whether, within a few seconds, the process gets through 20 ms with no thread of the scheduler
// running or being woken.
bool falls_silent() {
  const auto usage = [] {
    rusage process{};
    rusage own{};
    getrusage(RUSAGE_THREAD, &own);
    getrusage(RUSAGE_SELF, &process);
    return std::pair(process.ru_nvcsw - own.ru_nvcsw, std::clock());
  };
  for (int tries = 0; tries < 200; ++tries) {
    const auto before = usage();
    std::this_thread::sleep_for(20ms);
    const auto after = usage();
    if (after.first == before.first && after.second - before.second < CLOCKS_PER_SEC / 1000) {
      return true;
    }
  }
  return false;
}

// Runs until a timer, a read and a wake-up from a thread have each got through `disturbance`.
void check_progress_beside(
    sched::scheduler& pool,
    const std::function<void(const std::function<bool()>& is_over)>& disturbance) {
  const conduit pipe = make_pipe();
  spinpark::latch gate(1);
  std::atomic<int> finished{0};
  std::atomic<bool> is_disturbed{false};
  auto parent = start(pool, [&] {
    const auto sleeper = start(pool, [&] { finished += sched::sleep_for(2ms) ? 1 : 0; });
    const auto reader = start(pool, [&] {
      char byte = 0;
      finished += static_cast<int>(sched::read(pipe.input, &byte, 1).bytes);
    });
    const auto waiter = start(pool, [&] {
      gate.wait();
      ++finished;
    });
    sched::yield();
    is_disturbed = true;
    disturbance([&] { return finished == 3; });
  });
  wait_until([&] { return is_disturbed.load(); });
  CHECK(write(pipe.output, "x", 1) == 1);
  gate.count_down();
  parent.join();
  CHECK(finished == 3);
}

// A thousand that each looked every 50 us would keep a preempted holder from running for seconds.
TEST_CASE("a waiter for one of the scheduler's own locks looks less and less often") {
  spinpark::detail::fibers::switch_lock lock;
  std::atomic<bool> has_begun = false;
  lock.lock();
  const std::jthread waiter([&] {
    const auto sleeps = [] {
      rusage usage{};
      getrusage(RUSAGE_THREAD, &usage);
      return usage.ru_nvcsw;
    };
    const auto start = steady::now();
    const long before = sleeps();
    has_begun = true;
    lock.lock();
    CHECK(sleeps() - before < 50 + (steady::now() - start) / 50ms);
    lock.unlock();
  });
  wait_until([&] { return has_begun.load(); });
  std::this_thread::sleep_for(200ms);
  lock.unlock();
}

TEST_CASE("one worker runs yielding fibers in turn") {
  on_pools({1}, [](sched::scheduler& pool) {
    std::string order;
    start(pool, [&] {
      run_mixed(pool, 3, 0, [&](int index) {
        for (int round = 0; round < 3; ++round) {
          order += static_cast<char>('a' + index);
          sched::yield();
        }
      });
    }).join();
    CHECK(order == "abcabcabc");
  });
}

TEST_CASE("sleeps are never early, on any clock, and accept any time") {
  const auto check_clock = []<class Clock>(Clock /*clock*/) {
    const auto end = Clock::now() + 2ms;
    CHECK(sched::sleep_until(end));
    CHECK(Clock::now() >= end);
  };
  on_every_pool([&](sched::scheduler& pool) {
    run_mixed(pool, 50, 1, [&](int index) {
      const auto began = steady::now();
      CHECK(sched::sleep_for(index * 40us));
      CHECK(steady::now() - began >= index * 40us);
      check_clock(steady());
      check_clock(slow_clock());
      check_clock(std::chrono::system_clock());
      CHECK(sched::sleep_for(-1h));
      CHECK(sched::sleep_until(steady::time_point::min()));
    });
    const auto endless = start(pool, [] {
      CHECK(!sched::sleep_for(std::chrono::hours::max(), sched::get_stop_token()));
      CHECK(!sched::sleep_until(std::chrono::system_clock::now() + 1h, sched::get_stop_token()));
    });
  });
}

TEST_CASE("the timer heap agrees with a sorted set") {
  using spinpark::detail::fibers::timer;
  std::vector<timer> timers(300);
  spinpark::detail::fibers::timer_heap heap;
  std::multiset<std::int64_t> expected;
  std::minstd_rand random;
  int disagreements = 0;
  for (int step = 0; step < 50'000; ++step) {
    const bool takes_earliest = random() % 4 == 0 && !expected.empty();
    timer& chosen = takes_earliest ? *heap.earliest() : timers[random() % timers.size()];
    if (chosen.is_pending()) {
      heap.remove(chosen);
      expected.erase(expected.find(chosen.due));
    } else {
      chosen.due = static_cast<std::int64_t>(random() % 1000);
      heap.insert(chosen);
      expected.insert(chosen.due);
    }
    const std::int64_t earliest = heap.earliest() != nullptr ? heap.earliest()->due : -1;
    disagreements += earliest != (expected.empty() ? -1 : *expected.begin()) ? 1 : 0;
  }
  CHECK(disagreements == 0);
}

// So many words that some share a bucket of the parking table.
TEST_CASE("a wake reaches the oldest fiber on its word, and no other") {
  namespace detail = spinpark::detail;
  constexpr int word_count = fibers_are_costly ? 50 : 1000;
  std::vector<detail::futex_word> pile(1 << 18);
  std::vector<detail::futex_word*> words;
  std::minstd_rand random;
  for (std::size_t index = 0; words.size() < word_count; index += 1 + random() % 256) {
    words.push_back(&pile[index]);
  }
  sched::scheduler pool(1);
  std::vector<int> woken;
  std::vector<sched::fiber<void>> sleepers(2 * word_count);
  for (int index = 0; auto& sleeper : sleepers) {
    sleeper = start(pool, [&, own = index++] {
      const detail::futex_word& word = *words[static_cast<std::size_t>(own % word_count)];
      const detail::waiter self = detail::waiter::current();
      CHECK(self.park(word, 1) == detail::sleep_end::disturbed);
      CHECK(self.park(word, 0) == detail::sleep_end::woken);
      woken.push_back(own);
    });
  }
  start(pool, [&] {
    for (const detail::futex_word* word : words) {
      CHECK(detail::waiter::current().park(*word, 0, {0}) == detail::sleep_end::timed_out);
    }
    for (const int expected : {1, 1, 0}) {
      for (const auto* word : words)
        CHECK(detail::unpark(word, detail::fiber_asleep, 1) == expected);
    }
  }).join();
  sleepers.clear();
  CHECK(woken.size() == 2 * word_count);
  CHECK(std::is_sorted(woken.begin(), woken.end()));
}

TEST_CASE("fibers spawned on one worker spread to all") {
  in_a_fiber([](sched::scheduler& pool) {
    const int workers = static_cast<int>(pool.workers());
    std::atomic<int> running{0};
    std::vector<std::size_t> hosts(pool.workers());
    run_mixed(pool, workers, 0, [&](int index) {
      ++running;
      wait_until([&] { return running == workers; });
      hosts[static_cast<std::size_t>(index)] = *sched::current_worker();
    });
    CHECK(std::set(hosts.begin(), hosts.end()).size() == pool.workers());
  });
}

TEST_CASE("a fiber woken on to a busy worker is stolen") {
  on_parallel_pools([](sched::scheduler& pool) {
    spinpark::binary_semaphore turn(0);
    std::atomic<int> taken{0};
    constexpr int turns = 10;
    run_mixed(pool, 2, 0, [&](int index) {
      for (int round = 1; round <= turns; ++round) {
        if (index == 0) {
          turn.acquire();
          ++taken;
        } else {
          // Of varying length, so that the other workers are searching, napping or fast asleep.
          std::this_thread::sleep_for(round * round * 20us);
          turn.release();
          hog_until([&] { return taken == round; });
        }
      }
    });
    CHECK(taken == turns);
  });
}

TEST_CASE("fibers that only yield starve nothing") {
  on_every_pool([](sched::scheduler& pool) {
    for (const int yielders : {1, 2 * static_cast<int>(pool.workers())}) {
      check_progress_beside(pool, [&](const auto& is_over) {
        run_mixed(pool, yielders, 0, [&](int /*index*/) {
          while (!is_over()) sched::yield();
        });
      });
    }
  });
}

TEST_CASE("fibers that ping-pong starve nothing") {
  on_every_pool([](sched::scheduler& pool) {
    check_progress_beside(pool, [&](const auto& is_over) {
      sched::channel<int> narrow(1);
      const auto consumer = start(pool, [&] {
        while (narrow.pop()) {
        }
      });
      while (!is_over()) narrow.push(0);
      narrow.close();
    });
  });
}

TEST_CASE("a fiber whose reads never wait starves nothing") {
  on_every_pool([](sched::scheduler& pool) {
    check_progress_beside(pool, [&](const auto& is_over) {
      const descriptor zeros(open("/dev/zero", O_RDONLY | O_CLOEXEC));
      for (char byte = 0; !is_over() && sched::read(zeros, &byte, 1).bytes == 1;) {
      }
    });
  });
}

TEST_CASE("the timers and I/O of a worker that is stuck in one fiber are served by another") {
  on_parallel_pools([](sched::scheduler& pool) {
    check_progress_beside(pool, hog_until);
    check_progress_beside(pool, [&](const auto& is_over) {  // With no worker idle.
      std::vector<sched::fiber<void>> yielders(pool.workers());
      for (auto& each : yielders) {
        each = start(pool, [&] {
          while (!is_over()) sched::yield();
        });
      }
      hog_until(is_over);
    });
  });
}

TEST_CASE("idle workers neither run nor wake" * doctest::skip(fibers_are_costly)) {
  on_every_pool([](sched::scheduler& pool) {
    const conduit pipe = make_pipe();
    const auto reader = start(pool, [&] {
      char byte = 0;
      CHECK(sched::read(pipe.input, &byte, 1, {1h, sched::get_stop_token()}).bytes == 0);
    });
    run_mixed(pool, 100, 0, [](int /*index*/) { sched::sleep_for(100us); });
    CHECK(falls_silent());
  });
}

TEST_CASE("no wake-up from a thread is lost as workers fall asleep") {
  on_every_pool([](sched::scheduler& pool) {
    sched::channel<int> requests(1);
    sched::channel<int> replies(1);
    const auto echo = start(pool, [&] {
      while (const auto value = requests.pop()) replies.push(*value);
    });
    int echoed = 0;
    for (int round = 0; round < 300; ++round) {
      const auto resume = steady::now() + round * 300ns;
      while (steady::now() < resume) {
      }
      requests.push(round);
      echoed += replies.pop() == round ? 1 : 0;
    }
    requests.close();
    CHECK(echoed == 300);
  });
}

}  // namespace
}  // namespace test
