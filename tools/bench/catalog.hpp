// What the benchmark can run: families of workloads, each with its contestants and targets.
#pragma once

#include <functional>
#include <limits>
#include <map>
#include <string>
#include <vector>

namespace bench {

inline constexpr const char* glibc_name = "glibc";
inline constexpr const char* preload_name = "spinpark-preload";
inline constexpr const char* linked_name = "spinpark-linked";

// The figures from one run of one contestant, by metric name.
using sample = std::map<std::string, double>;

// Fixed by the parent process, and so the same for every contestant.
struct sample_settings {
  double seconds = 0;
  double work_steps_per_ns = 0;
  std::string preload_path;
  double timeout_seconds = 0;
};

struct contestant {
  std::string name;
  // Called in a fresh process. An exception fails the run.
  std::function<sample(const sample_settings&)> run;
  bool preloaded = false;
  std::vector<std::string> environment{};  // NAME=value
  // Then `run` is called in the benchmark's own process, and sees to the preload and the timeout.
  bool starts_own_process = false;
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

// The first column's metric over the same contestant's in the `reference` workload.
inline constexpr const char* of_reference_metric = "of_reference";

// The first column of a microbenchmark that is timed.
inline constexpr const char* rate_metric = "operations_per_second";

// The columns of a real program, and their ratios in one round: the baseline's time over the
// contestant's, and the contestant's CPU over the baseline's. Their targets bound geometric means.
inline constexpr const char* wall_metric = "program_wall_ns";
inline constexpr const char* cpu_metric = "program_cpu_ns";
inline constexpr const char* speed_metric = "speed_ratio";
inline constexpr const char* cpu_ratio_metric = "program_cpu_ratio";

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
  std::string reference{};                            // Another workload's name, or empty.
  int most_rounds = std::numeric_limits<int>::max();  // For samples that take seconds.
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
                                       const std::vector<std::string>& contestant_patterns,
                                       std::vector<workload> candidates = all_workloads());

// The indices of the names that match, by the same rules.
std::vector<std::size_t> select_names(const std::vector<std::string>& patterns,
                                      const std::vector<std::string>& names);

}  // namespace bench
