// What the benchmark can run: families of workloads, each with its contestants and targets.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

namespace bench {

// The figures from one run of one contestant, by metric name.
using sample = std::map<std::string, double>;

// Fixed by the parent process, and so the same for every contestant.
struct sample_settings {
  double seconds = 0;
  double work_steps_per_ns = 0;
  std::string preload_path;
};

struct contestant {
  std::string name;
  // Called in a fresh process. An exception fails the run.
  std::function<sample(const sample_settings&)> run;
  bool preloaded = false;
  std::vector<std::string> environment{};  // NAME=value
};

struct column {
  std::string metric;
  std::string heading;
  std::string unit;  // "ns" is rescaled for display; any other is a plain suffix.
};

// A bound on the median of one of a contestant's metrics, or of its `ratio_metric`.
struct target {
  std::string contestant;
  std::string metric;
  double bound = 0;
  bool at_most = false;
};

// The first column's metric over the baseline's in the same round.
inline constexpr const char* ratio_metric = "ratio";

// The part of a workload that is kept with its results.
struct workload_info {
  std::string name;
  std::string description;
  std::string baseline;
  std::vector<column> columns;
  std::vector<target> targets;
};

struct workload {
  workload_info info;
  std::vector<contestant> contestants;
};

// A file in families/ joins the benchmark by defining one of these at namespace scope.
class family {
 public:
  using factory = std::vector<workload> (*)();

  // Families are reported in rising order of `position`.
  family(int position, factory make_workloads) noexcept;
};

std::vector<workload> all_workloads();

// Keeps what matches any of the shell patterns; an empty list keeps everything. Throws if a
// pattern matches nothing.
std::vector<workload> select_workloads(const std::vector<std::string>& workload_patterns,
                                       const std::vector<std::string>& contestant_patterns);

}  // namespace bench
