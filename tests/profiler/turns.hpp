// Four threads each hold one lock for 100 ms or more, and print the nanoseconds that they waited:
// in all, and asleep, which leaves out any wait for a CPU.
#pragma once

#include <cstdio>
#include <fstream>

#include "staging.hpp"

namespace yard {

using namespace std::chrono_literals;
using std::chrono::steady_clock;
using std::this_thread::sleep_for;
using test::start_waiter;

inline std::atomic<long long> nanoseconds_waited;
inline std::atomic<long long> nanoseconds_awake;

inline long long time_awake() {
  long long running = 0;
  long long runnable = 0;
  std::ifstream("/proc/thread-self/schedstat") >> running >> runnable;
  return running + runnable;
}

// The process named in ./sampler sleeps after each sample. Zero if there is none.
inline long samples_taken() {
  std::string word;
  std::ifstream("sampler") >> word;
  std::ifstream status("/proc/" + word + "/status");
  while (status >> word && word != "voluntary_ctxt_switches:") {
  }
  long count = 0;
  status >> count;
  return count;
}

// Sleeps for `least`, and on a busy machine until that sleep has been sampled. Returns its length.
inline steady_clock::duration sleep_until_sampled(steady_clock::duration least) {
  const auto start = steady_clock::now();
  const long before = samples_taken();
  sleep_for(least);
  while (before != 0 && samples_taken() < before + 4) sleep_for(least);
  return steady_clock::now() - start;
}

template <class Take>
[[gnu::noinline]] void take_turn(Take take) {
  nanoseconds_awake -= time_awake();
  const auto start = steady_clock::now();
  take();
  nanoseconds_waited += (steady_clock::now() - start) / 1ns;
  nanoseconds_awake += time_awake();
}

template <class Take, class Release>
void take_turns(Take take, Release release) {
  // No turn is shorter than the first, in which all wait: most of that would look like an idle
  // pool.
  steady_clock::duration first{};
  const auto turn = [&] {
    take_turn(take);
    sleep_until_sampled(first);
    release();
  };
  std::array<std::jthread, 3> others;
  take();
  for (std::jthread& other : others) other = start_waiter(turn);
  first = sleep_until_sampled(100ms);
  release();
  others = {};
  const long long waited = nanoseconds_waited.exchange(0);
  std::printf("[%lld, %lld]\n", waited, waited - nanoseconds_awake.exchange(0));
}

template <class Lock>
void take_turns(Lock* lock, auto take, auto release) {
  take_turns([=] { take(lock); }, [=] { release(lock); });
}

}  // namespace yard
