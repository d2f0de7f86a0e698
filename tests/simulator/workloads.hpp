// What the simulated threads do.
#pragma once

#include <span>
#include <string_view>

#include "locks/locks.hpp"
#include "machine/machine.hpp"
#include "point.hpp"

namespace simulator {

// What the observer knows of one thread.
struct tally {
  double turns = 0;
  double waiting_since = never;
  double worst_wait = 0;
  double finished_at = never;
};

struct workload {
  std::string_view name;
  void (*run_thread)(const point& load, const lock_functions& locks, tally& own);
  bool needs_conditions = false;
  bool needs_rwlock = false;
};

inline constexpr int most_locks = 64;
inline constexpr int most_lines_written = 64;
inline constexpr int most_capacity = 1024;

std::span<const workload> workloads();

// As in the benchmark, an operation may be an item's passage, or a round of all the threads.
int turns_in_an_operation(const point& load);

}  // namespace simulator
