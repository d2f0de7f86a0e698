// A profile's activity, checked against the processes that this machine is running.
#pragma once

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

  // Whether the process is known to have ended by itself, and not by a signal.
  [[nodiscard]] bool has_finished(record_id process) const;

  // Whether the process's ids mean the same in our /proc.
  [[nodiscard]] bool is_visible(record_id process) const;

  // Whether /proc shows that the process is gone. It cannot for one in another pid namespace.
  [[nodiscard]] bool has_vanished(record_id process) const;

  std::set<record_id> running;
  std::uint64_t end = 0;  // Now if anything runs, or else the last moment that the file knows of.
};

}  // namespace spinpark::profiler
