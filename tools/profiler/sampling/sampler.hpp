// Samples a process and its descendants from outside, through /proc, into the mapped profile.
#pragma once

#include <chrono>
#include <random>

#include "sampled_process.hpp"

namespace spinpark::profiler {

class sampler {
 public:
  // `profile_path` is what the program records into, if it was given the recorder. Orphans are
  // followed if they become our children, but for the `strangers`.
  sampler(pid_t root, std::string profile_path, std::set<pid_t> strangers = {});

  // Takes a sample if one is due, and returns the time until the next.
  std::chrono::nanoseconds poll();

  // Notices which processes have ended, whether or not a sample is due.
  void sample();

  [[nodiscard]] bool has(pid_t process) const { return processes_.contains(process); }
  [[nodiscard]] std::vector<pid_t> pids() const;

 private:
  void find_children(std::uint64_t now);
  void read_recorders_tables();
  void complete_module_paths();

  sampling_context context_;
  std::map<pid_t, std::unique_ptr<sampled_process>> processes_;
  std::set<pid_t> strangers_;
  proc_line load_{"/proc/loadavg"};
  std::string last_pid_;
  std::uint64_t listed_at_ = 0;
  record_id processes_read_ = 0;
  record_id modules_read_ = 0;
  std::uint64_t last_sample_ = clock_now();
  std::uint64_t due_ = last_sample_;
  double usual_cost_ = 0;
  std::minstd_rand random_{1};  // It only keeps us out of step with the program.
};

}  // namespace spinpark::profiler
