// A profile's activity, checked against the processes that this machine is running.
#pragma once

#include <sys/types.h>
#include <set>

#include "profile_file.hpp"

namespace spinpark::profiler {

struct observation : activity {
  // Reads the file, then asks /proc which processes run and which holders have exited.
  explicit observation(const profile_file& file);

  // How long the wait has lasted, or had lasted when its process ended.
  [[nodiscard]] std::uint64_t time_waited(const thread_state& waiter) const;

  // Whether any process runs, or may yet start.
  [[nodiscard]] bool is_live() const;

  // Whether /proc shows that the process is gone. It cannot for one in another pid namespace.
  [[nodiscard]] bool has_vanished(record_id process) const;

  std::set<record_id> running;
  std::uint64_t end = 0;  // Now if anything runs, or else the last moment that the file knows of.
};

// This process's children, those that have ended and are yet to be reaped included.
std::set<pid_t> own_children();

}  // namespace spinpark::profiler
