// The queue as its waiters feel it: order, timeouts, stalled neighbours and the cost of waiting.
#include <sys/resource.h>

#include <algorithm>

#include "vanishing_threads.hpp"

using namespace test;

namespace {

// A batch thread does not preempt its waker. So here a woken thread runs only once its waker has
// slept or used up its time slice; but then ahead of other programs, or it could look stalled.
void as_batch_threads_on_one_cpu(const std::function<void()>& body) {
  on_one_cpu([&] {
    const sched_param no_priority{};
    CHECK(sched_setscheduler(0, SCHED_BATCH, &no_priority) == 0);
    WARN_MESSAGE(setpriority(PRIO_PROCESS, 0, -20) == 0, "no permission to run ahead of any load");
    body();
  });
}

}  // namespace

TEST_CASE("the fair policy admits waiters in order, and a holder that returns goes last" *
          doctest::skip(policy() != "fair")) {
  // The holder returns to a free mutex. And no waiter is passed because its CPU alone has stalled.
  as_batch_threads_on_one_cpu([] {
    constexpr int queued = 6;
    for (const mutex_kind& kind : replaced_kinds) {
      pthread_mutex_t mutex;
      initialize(mutex, kind);
      std::string order;
      const auto visit = [&](int place) {
        const timespec deadline = after(1h);
        CHECK((place % 2 == 0 ? ours.lock(&mutex) : ours.timedlock(&mutex, &deadline)) == 0);
        order += std::to_string(place);
        CHECK(ours.unlock(&mutex) == 0);
      };
      CHECK(ours.lock(&mutex) == 0);
      sleepers waiters;
      for (int place = 0; place < queued; ++place) {
        waiters.emplace_back([&, place] { visit(place); });
      }
      CHECK(ours.unlock(&mutex) == 0);
      visit(queued);
      waiters.clear();
      CHECK(order == "0123456");
    }
  });
}

TEST_CASE("a thread that keeps re-taking a mutex does not starve a visitor") {
  // The visitor runs only while the holder naps, and never finds the mutex free by luck.
  as_batch_threads_on_one_cpu([] {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    std::atomic<int> holds{0};
    std::atomic<bool> stop{false};
    const sleeper greedy([&] {
      while (!stop) {
        ours.lock(&mutex);
        ++holds;
        nap(500us);
        ours.unlock(&mutex);
      }
    });
    std::array<int, 15> overtaken{};
    for (int& count : overtaken) {
      wait_until([&] { return owner_of(mutex) != 0; });
      const int before = holds;
      CHECK(ours.lock(&mutex) == 0);
      count = holds - before;
      CHECK(ours.unlock(&mutex) == 0);
    }
    stop = true;
    // The median, because a loaded machine may keep the visitor off its CPU now and then.
    std::sort(overtaken.begin(), overtaken.end());
    CHECK(overtaken[overtaken.size() / 2] <= 20);
  });
}

TEST_CASE("any set of neighbours can time out together") {
  constexpr unsigned queued = 4;
  for (unsigned leavers = 1; leavers < 1U << queued; ++leavers) {
    for (const bool unlock_races : {false, true}) {
      CAPTURE(leavers);
      pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
      const timespec deadline = after(4ms);
      const auto leaves = [&](unsigned place) { return (leavers >> place & 1U) != 0; };
      const auto give_up = [&] {
        const int result = ours.timedlock(&mutex, &deadline);
        CHECK((result == ETIMEDOUT || (result == 0 && unlock_races)));
        if (result == 0) CHECK(ours.unlock(&mutex) == 0);
      };
      CHECK(ours.lock(&mutex) == 0);
      sleepers waiters;
      for (unsigned place = 0; place < queued; ++place) {
        waiters.emplace_back([&, place] { leaves(place) ? give_up() : pass_through(mutex); });
      }
      clock_nanosleep(CLOCK_REALTIME, TIMER_ABSTIME, &deadline, nullptr);
      for (unsigned place = 0; place < queued; ++place) {
        if (leaves(place) && !unlock_races) waiters[place].join();
      }
      CHECK(ours.unlock(&mutex) == 0);
      waiters.clear();

      // Even a fair lock with no time to wait succeeds, since nobody is left in the queue.
      CHECK(ours.timedlock(&mutex, &deadline) == 0);
      CHECK(ours.unlock(&mutex) == 0);
      CHECK(ours.destroy(&mutex) == 0);
    }
  }
}

namespace {

long private_resident_bytes() {
  long size = 0;
  long resident = 0;
  long file_backed = 0;
  std::ifstream("/proc/self/statm") >> size >> resident >> file_backed;
  return (resident - file_backed) * sysconf(_SC_PAGESIZE);
}

}  // namespace

TEST_CASE("endless short waits behind a patient waiter leak nothing") {
  token_box box;
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  std::atomic<int> timeouts{0};
  std::atomic<bool> stop{false};
  CHECK(ours.lock(&mutex) == 0);
  sleepers waiters;
  waiters.emplace_back([&] { pass_through(mutex); });
  waiters.emplace_back([&] { box.take(); });
  run_threads(9, [&](int thread) {
    while (thread > 0 && !stop) {
      const timespec deadline = after(30us);
      if (thread % 2 == 0) {
        CHECK(ours.timedlock(&mutex, &deadline) == ETIMEDOUT);
      } else {
        ours.lock(&box.mutex);
        ours.timedwait(&box.condition, &box.mutex, &deadline);
        ours.unlock(&box.mutex);
      }
      ++timeouts;
    }
    if (thread > 0) return;
    wait_until([&] { return timeouts > 1000; });
    const long before = private_resident_bytes();
    wait_until([&] { return timeouts > 31'000; });
    // An emulator adds its own growing store of translated code.
    if (!under_emulator)
      CHECK(private_resident_bytes() - before <
            512 * 1024);  // Half a 64-byte node for each timeout.
    stop = true;
  });
  CHECK(ours.unlock(&mutex) == 0);
  box.give(1);
}

namespace {

// Stalls each of three condition waiters in turn; `release` must let the other two finish.
void stall_each_condition_waiter(
    const std::function<void(token_box&, sleepers&, std::size_t place)>& release) {
  for (std::size_t place = 0; place < 3; ++place) {
    CAPTURE(place);
    token_box box;
    sleepers waiters;
    for (int count = 0; count < 3; ++count) waiters.emplace_back([&] { box.take(); });
    release(box, waiters, place);
    waiters.clear();
    CHECK(box.tokens == 0);
  }
}

}  // namespace

TEST_CASE("a waiter stalled at the front, middle or back of a queue holds nobody up") {
  for (std::size_t place = 0; place < 3; ++place) {
    CAPTURE(place);
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    CHECK(ours.lock(&mutex) == 0);
    sleepers waiters;
    for (int count = 0; count < 3; ++count) {
      waiters.emplace_back([&] {
        errno = EDOM;
        CHECK(ours.lock(&mutex) == 0);
        CHECK(errno == EDOM);
        CHECK(ours.unlock(&mutex) == 0);
      });
    }
    nap(2ms);  // Long enough for the first waiter to be owed the next turn.
    const stall stalled(waiters[place].handle());
    CHECK(ours.unlock(&mutex) == 0);
    join_all_but(waiters, place);
    CHECK(excludes(mutex));  // Would meet the watchdog if each lock paid for the stall again.
  }
}

TEST_CASE("a thread stalled at any point outside its critical section holds nobody up") {
  constexpr std::size_t workers = 4;
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  std::array<std::atomic<int>, workers> progress{};
  std::atomic<bool> stop{false};
  sleepers threads;
  for (std::atomic<int>& count : progress) {
    threads.emplace_back([&] {
      while (!stop) {
        ours.lock(&mutex);
        if (count++ % 64 == 0) nap(1us);
        ours.unlock(&mutex);
        if (count % 64 == 32) nap(1us);
      }
    });
  }
  for (std::size_t round = 0; round < 16; ++round) {
    const stall stalled(threads[round % workers].handle(), &mutex);
    for (std::size_t offset = 1; offset < workers; ++offset) {
      const std::atomic<int>& count = progress.at((round + offset) % workers);
      wait_until([&, goal = count + 100] { return count > goal; });
    }
  }
  stop = true;
  threads.clear();
  CHECK(ours.destroy(&mutex) == 0);
}

TEST_CASE("a stalled condition waiter does not hold up those woken with it") {
  for (const bool broadcast : {false, true}) {
    for (const bool while_holding : {false, true}) {
      stall_each_condition_waiter([&](token_box& box, sleepers& waiters, std::size_t place) {
        const stall stalled(waiters[place].handle());
        box.give(3, broadcast, while_holding);
        join_all_but(waiters, place);
      });
    }
  }
}

TEST_CASE("a condition waiter that stalls after a broadcast does not hold up the rest") {
  stall_each_condition_waiter([](token_box& box, sleepers& waiters, std::size_t place) {
    CHECK(ours.lock(&box.mutex) == 0);
    box.tokens = 3;
    CHECK(ours.broadcast(&box.condition) == 0);
    const stall stalled(waiters[place].handle());
    CHECK(ours.unlock(&box.mutex) == 0);
    join_all_but(waiters, place);
  });
}

// In glibc the kernel picks who wakes, and a thread in a signal handler is not asleep there.
TEST_CASE("a stalled condition waiter does not keep a signal from those who can run" *
          doctest::timeout(10)) {
  stall_each_condition_waiter([](token_box& box, sleepers& waiters, std::size_t place) {
    {
      const stall stalled(waiters[place].handle());
      box.give(2);
      join_all_but(waiters, place);
    }
    box.give(1);
  });
}

namespace {

void ask_for_real_time() {
  // QEMU has spin locks of its own, on which such a thread would wait for one that it has
  // preempted.
  if (under_emulator) return;
  const sched_param lowest{1};
  WARN_MESSAGE(sched_setscheduler(0, SCHED_FIFO, &lowest) == 0,
               "no permission for a real-time thread: testing an ordinary one");
}

void hold_up_waiters(bool real_time, const std::function<void()>& count_cpu_time) {
  token_box box;
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  CHECK(ours.lock(&mutex) == 0);
  sleepers waiters;
  for (int index = 0; index < 4; ++index) {
    waiters.emplace_back([&, index] {
      if (real_time) ask_for_real_time();
      index == 0 ? box.take() : pass_through(mutex);
      count_cpu_time();
    });
  }
  nap(200ms);
  CHECK(ours.unlock(&mutex) == 0);
  box.give(1);
}

}  // namespace

TEST_CASE("waiters sleep through a 200 ms hold: on any CPUs, on one, and at real-time priority") {
  run_threads(3, [](int setting) {
    check_waiters_sleep([&](const auto& count_cpu_time) {
      const auto scene = [&] { hold_up_waiters(setting == 2, count_cpu_time); };
      setting == 0 ? scene() : on_one_cpu(scene);
    });
  });
}

TEST_CASE("a real-time thread never spins for a thread that it has preempted") {
  on_one_cpu([] {
    token_box box;
    std::atomic<bool> stop{false};
    const auto visit = [&](bool waits) {
      const timespec deadline = after(10us);
      ours.lock(&box.mutex);
      if (waits) ours.timedwait(&box.condition, &box.mutex, &deadline);
      ours.unlock(&box.mutex);
      ours.signal(&box.condition);
    };
    run_threads(4, [&](int thread) {
      while (thread > 0 && !stop) visit(thread == 1);
      if (thread > 0) return;
      ask_for_real_time();
      for (int round = 0; round < 300; ++round) {
        nap(50us);
        visit(round % 2 == 0);
      }
      stop = true;
      // One unbounded spin would last until the kernel throttles it, after about a second.
      CHECK(now(CLOCK_THREAD_CPUTIME_ID) / 1ms < 300);
    });
  });
}
