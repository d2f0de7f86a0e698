// Watches a program while it runs: samples it, keeps its profile in order, and tells of deadlocks.
#pragma once

#include "hangs.hpp"
#include "new_profile.hpp"
#include "sampling/sampler.hpp"

namespace spinpark::profiler {

void say(const std::string& text);

class watcher {
 public:
  // `strangers` are as for a sampler. Without `names`, it does not look for deadlocks.
  watcher(new_profile& output, pid_t program, symbolizer* names, std::set<pid_t> strangers = {});

  // Does what is due, and returns the time until more is.
  std::chrono::nanoseconds poll();

  // For a caller that will report at the first deadlock, and so need not be told of it twice.
  void keep_quiet() { is_quiet_ = true; }

  [[nodiscard]] bool has_deadlock() const { return !told_.empty(); }
  [[nodiscard]] bool has_certain_deadlock() const { return !certain_.empty(); }
  [[nodiscard]] sampler& samples() { return sampler_; }

 private:
  void check();
  void tell_of_deadlocks(const observation& seen);
  void retract_ended(const observation& seen);

  new_profile& output_;
  symbolizer* names_;
  sampler sampler_;
  std::uint64_t check_due_ = 0;
  bool is_readable_ = true;
  bool is_quiet_ = false;
  records<thread_state> earlier_;
  records<thread_state> told_;
  std::set<record_id> certain_;     // Those of `told_` whose deadlock is more than probable.
  records<thread_state> harmless_;  // In a standstill that was found to be no deadlock.
};

}  // namespace spinpark::profiler
