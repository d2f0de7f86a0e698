// The profiler's subcommands. Each returns the exit status, or throws a failure.
#pragma once

#include <sys/types.h>
#include <chrono>
#include <cstddef>
#include <optional>
#include <string>
#include <vector>

#include "cli/launch.hpp"

namespace spinpark::profiler {

inline constexpr const char* default_profile = "spinpark.profile";

// For a finding that the user has asked to fail on.
inline constexpr int finding_status = 3;

struct profile_options {
  std::string path = default_profile;
  bool records_lock_order = false;
  bool kills_deadlocked = false;
  bool kills_probably_deadlocked = false;
  pid_t pid = 0;  // To attach to.
  std::optional<std::chrono::nanoseconds> duration{};
};

// Ends as the program did, once the report is on stderr.
int profile(const cli::command_line& program, cli::environment_changes settings,
            const profile_options& options);

// With no duration, it ends with the process, at a deadlock or at a signal.
int attach(const profile_options& options);

struct report_options {
  std::string path = default_profile;
  std::string format = "text";
  std::string debug_folder{};
  std::string base{};  // A profile to compare with.
  bool lists_instances = false;
  std::vector<std::string> fail_on{};
  std::optional<std::chrono::nanoseconds> most_lost{};
};

std::vector<std::string> report_formats();
int print_report(const report_options& options);

// "1.5" or "1.5s", "200ms", "50us", "2m". Throws a failure that names `option`.
std::chrono::nanoseconds parse_duration(const std::string& option, const std::string& text);

// `target` is a profile or a process id. With no limit on `updates` (zero), it ends with the
// program.
int top(const std::string& target, std::size_t updates);

}  // namespace spinpark::profiler
