// Writes what the sampler sees into the profile, which this process has mapped.
#pragma once

#include <map>
#include <set>
#include <tuple>

#include "../profile_file.hpp"
#include "profile/records.hpp"

namespace spinpark::profiler {

// Adds `time` to the remark, and returns it. Null if there is no room.
format::remark_record* remark_on(record_id subject, format::topic about, std::uint32_t value,
                                 std::uint64_t time = 0);

bool was_seen_as_mutex(record_id process, std::uint64_t address);

// One thread's task record, and its part in the totals of the sampled locks. The record outlives
// this object unless it is released.
class task_log {
 public:
  // `spare` has the released records.
  task_log(record_id process, pid_t tid, std::vector<record_id>& spare);

  void set_name(const std::string& name);
  [[nodiscard]] record_id name();

  // `wait` has no lock yet. `global` is its address as a place.
  void begin_wait(const format::live_wait& wait, format::place global, bool is_mutex_like);
  void extend_wait(std::uint64_t now, std::uint64_t length);
  void set_owner(pid_t owner, bool is_gone);
  void end_wait();
  [[nodiscard]] const std::optional<format::live_wait>& wait() const { return wait_; }

  void release(std::vector<record_id>& spare);

 private:
  format::task_record* record() const { return format::file.find<format::task_record>(id_); }

  record_id process_;
  record_id id_ = 0;
  std::string name_text_;
  record_id name_ = 0;
  std::optional<format::live_wait> wait_;
  record_id waiter_ = 0;
  std::uint64_t waited_ = 0;
  std::set<record_id> locks_;  // Those that count this thread already.
};

}  // namespace spinpark::profiler
