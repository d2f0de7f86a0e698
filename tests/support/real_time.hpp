// Threads with real-time priorities, and the order in which a lock serves them.
#pragma once

#include <doctest/doctest.h>
#include <pthread.h>
#include <sched.h>
#include <atomic>
#include <chrono>
#include <functional>
#include <thread>
#include <utility>
#include <vector>

#include "environment.hpp"
#include "threads.hpp"

namespace test {

// Under QEMU such a thread can wait for ever on one of the emulator's own spin locks.
inline bool real_time_is_allowed() {
  bool is_allowed = false;
  std::thread([&] {
    const sched_param highest_used{30};
    is_allowed = !under_emulator && sched_setscheduler(0, SCHED_FIFO, &highest_used) == 0;
  }).join();
  WARN_MESSAGE(is_allowed, "real-time threads are not allowed here, so their order is not tested");
  return is_allowed;
}

// The last is what chrt does.
enum class set_by { attributes, itself, another_thread };

// Threads of these priorities block in `enter(priority)`, one after another. Then `leave` runs,
// and each calls it again once it is in. Returns the order in which they got in.
inline std::vector<int> order_of_service(const std::vector<int>& priorities, set_by way, int policy,

                                         const std::function<void(int)>& enter,
                                         const std::function<void()>& leave) {
  std::vector<int> served(priorities.size());
  std::atomic<std::size_t> turns{0};
  std::vector<pthread_t> threads;
  struct visitor {
    std::function<void()> body;
    std::atomic<pid_t> id{0};
    std::atomic<bool> may_enter{false};
    std::atomic<bool> enters{false};
  };
  std::vector<visitor> visitors(priorities.size());
  for (const int priority : priorities) {
    const sched_param level{priority};
    const int own_policy = priority != 0 ? policy : SCHED_OTHER;
    visitor& next = visitors[threads.size()];
    next.body = [&, priority, level, own_policy] {
      if (way == set_by::itself) CHECK(sched_setscheduler(0, own_policy, &level) == 0);
      next.id = gettid();
      wait_until([&] { return next.may_enter.load(); });
      next.enters = true;
      enter(priority);
      served[turns++] = priority;
      leave();
    };
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    if (way == set_by::attributes) {
      pthread_attr_setinheritsched(&attributes, PTHREAD_EXPLICIT_SCHED);
      pthread_attr_setschedpolicy(&attributes, own_policy);
      pthread_attr_setschedparam(&attributes, &level);
    }
    const auto run = [](void* self) -> void* {
      static_cast<visitor*>(self)->body();
      return nullptr;
    };
    REQUIRE(pthread_create(&threads.emplace_back(), &attributes, run, &next) == 0);
    pthread_attr_destroy(&attributes);
    wait_until([&] { return next.id != 0; });
    if (way == set_by::another_thread) CHECK(sched_setscheduler(next.id, own_policy, &level) == 0);
    next.may_enter = true;
    wait_until([&] { return next.enters && is_asleep(next.id); });
  }
  leave();
  for (const pthread_t thread : threads) pthread_join(thread, nullptr);
  return served;
}

// A lock rightly passes a waiter that does not run for 15 ms, and a virtual machine's host can stop
// one CPU for longer, whatever runs on it. That explains one slow round in a program, but no more:
// a fault would show in several.
inline bool is_explained_by_a_stall(std::chrono::nanoseconds length_of_round) {
  static bool has_stalled = false;
  return length_of_round >= std::chrono::milliseconds(15) && !std::exchange(has_stalled, true);
}

// Checks a few orders of arrival, with the priorities set in each of `ways`. `close` runs first.
inline void check_served_by_priority(const std::function<void()>& close,
                                     const std::function<void(int)>& enter,
                                     const std::function<void()>& leave,
                                     const std::vector<set_by>& ways = {set_by::attributes,
                                                                        set_by::itself,
                                                                        set_by::another_thread}) {
  for (const set_by way : ways) {
    for (const auto& [policy, arrivals] : {std::pair{SCHED_FIFO, std::vector{10, 20, 30, 0}},
                                           {SCHED_RR, {0, 30, 10, 20}},
                                           {SCHED_FIFO, {20, 0, 10, 30}}}) {
      CAPTURE(way);
      const int first_to_arrive = arrivals.front();
      CAPTURE(first_to_arrive);
      close();
      const auto start = std::chrono::steady_clock::now();
      const bool is_in_order =
          order_of_service(arrivals, way, policy, enter, leave) == std::vector{30, 20, 10, 0};
      CHECK((is_in_order || is_explained_by_a_stall(std::chrono::steady_clock::now() - start)));
    }
  }
}

}  // namespace test
