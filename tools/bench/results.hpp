// The samples of a run, and the statistics drawn from them.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "catalog.hpp"

namespace bench {

struct contestant_result {
  std::string name;
  std::vector<sample> samples;  // One a round.
  std::string failure;          // Empty unless a sample failed, which voids the others.
};

struct workload_result {
  workload_info info;
  std::vector<contestant_result> contestants;
};

struct results {
  std::map<std::string, std::string> machine;
  int rounds = 0;
  double seconds = 0;
  std::vector<workload_result> workloads;
};

// Of one metric over the rounds.
struct summary {
  double median = 0;
  double lower_quartile = 0;
  double upper_quartile = 0;
};

// Empty if the contestant failed or does not report the metric.
std::optional<summary> summarize(const contestant_result& entrant, const std::string& metric);

const contestant_result* find_contestant(const workload_result& row, const std::string& name);

const target* find_target(const workload_result& row, const std::string& metric);

inline bool is_program(const workload_result& row) {
  return row.info.columns.front().metric == wall_metric;
}

// The geometric mean of a ratio taken in each round, and its 95% confidence interval.
struct estimate {
  double value = 0;
  double low = 0;
  double high = 0;
  bool has_interval = false;  // One round gives none, and then `low` and `high` are the value.
};

// `over`'s metric divided by `under`'s. Empty unless both were run and have it in every round.
std::optional<estimate> compare(const workload_result& row, const std::string& metric,
                                const std::string& over, const std::string& under);

// How many times as fast as the baseline. Empty also for a workload that is not timed.
std::optional<estimate> speed_of(const workload_result& row, const std::string& name);
std::optional<estimate> cpu_use_of(const workload_result& row, const std::string& name);

// Empty if what the target needs was not run, or failed. Also for a program's use of CPU, if it
// gains time by it.
std::optional<double> measured_value(const workload_result& row, const target& goal);

inline bool meets(const target& goal, double value) {
  return goal.at_most ? value <= goal.bound : value >= goal.bound;
}

}  // namespace bench
