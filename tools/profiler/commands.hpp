// The profiler's subcommands. Each returns the exit status, or throws a failure.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "cli/launch.hpp"

namespace spinpark::profiler {

inline constexpr const char* default_profile = "spinpark.profile";

// Ends as the program did, once the report is on stderr.
int profile(const cli::command_line& program, cli::environment_changes settings,
            const std::string& path);

std::vector<std::string> report_formats();
int print_report(const std::string& path, const std::string& format_name,
                 const std::string& debug_folder);

// `target` is a profile or a process id. With no limit on `updates` (zero), it ends with the
// program.
int top(const std::string& target, std::size_t updates);

}  // namespace spinpark::profiler
