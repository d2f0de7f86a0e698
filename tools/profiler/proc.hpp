// What /proc says of processes and threads. Any of them may end at any moment.
#pragma once

#include <sys/types.h>
#include <cstdint>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "cli/descriptor.hpp"

namespace spinpark::profiler {

std::string task_path(pid_t pid, pid_t tid, const char* entry);

// The whole file; empty if it cannot be read.
std::string read_text(const std::string& path);

// A one-line file that is read often. It stays open while descriptors are plentiful.
class proc_line {
 public:
  explicit proc_line(std::string path) : path_(std::move(path)) {}

  // Empty on failure, with errno set.
  std::string read();

 private:
  std::string path_;
  cli::descriptor file_;
};

struct task_status {
  std::string name;
  char state;
  bool is_zombie;
  bool is_dying;
  pid_t parent;
  std::uint64_t threads;
  std::uint64_t start;  // On CLOCK_BOOTTIME.
  std::uint64_t image;  // Changes at an exec. Zero during one, or without the right to know.
};

// Nothing if the task is gone.
std::optional<task_status> parse_status(std::string_view line);
std::optional<task_status> read_status(pid_t pid, pid_t tid);

// The numbers after `field` in a task's `status` file.
std::vector<std::uint64_t> status_numbers(pid_t pid, pid_t tid, const std::string& field,
                                          int base = 10);

// The entries of /proc, or of a `task` folder.
std::set<pid_t> numbered_entries(const std::string& folder);

// Zero if it cannot be read.
std::uint64_t pid_namespace_of(pid_t pid);

// The arguments, joined by spaces.
std::string command_of(pid_t pid);

// This process's children, those that have ended and are yet to be reaped included.
std::set<pid_t> own_children();

}  // namespace spinpark::profiler
