// One simulation: a machine, a lock and a load on it. Times are in nanoseconds.
#pragma once

#include <optional>
#include <string>

#include "machine/hardware.hpp"

namespace simulator {

struct point {
  hardware machine{};
  std::string lock = "ours";
  std::string workload = "mutex";
  int threads = 1;
  double inside = 0;
  double outside = 0;
  // Written inside the lock, besides its own line. With none, a counter beside the lock is written.
  int lines = 1;
  int locks = 1;  // The threads are shared out among them.
  double read_share = 0.95;
  int capacity = 16;  // Of the bounded queue.
  bool is_pinned = false;
  std::optional<double> duration;  // By default, as long as the load needs.
  int rounds = 0;                  // For each of lockhammer's threads; likewise if zero.
  unsigned seed = 1;
};

struct outcome {
  double duration;
  double time_each;  // Wall time over the operations of all threads.
  double cpus_busy;
  double worst_wait;
  double least_share;  // The slowest thread's operations over the mean.
  double transfers_each;
  double futex_calls_each;
  double sleeps_each;
};

std::string lock_names();
std::string workload_names();
bool is_lockhammer_lock(const std::string& lock);

// Throws if the point makes no sense, or if the lock fails.
outcome simulate(const point& wanted);

}  // namespace simulator
