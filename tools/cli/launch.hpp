// Starting a program under the preload.
#pragma once

#include <map>
#include <string>

#include "preload.hpp"
#include "program.hpp"

namespace spinpark::cli {

using environment_changes = std::map<std::string, std::string>;

struct launch_plan {
  command_line command;
  program_chain chain;
  environment_changes environment;
  std::string warning;  // For the user, before the program starts; empty if all is well.
};

// Finds the program and the library. `settings` are variables for the library to read. Throws a
// failure if either is missing.
launch_plan plan_launch(command_line command, environment_changes settings,
                        const char* library_name = plain_library);

// Prints the warning on stderr, unless it is empty.
void warn(const std::string& warning);

// Replaces this process with the program, so that its status and signals need no relaying. A
// subcommand with work to do afterwards forks first. Throws a failure if the program cannot start.
[[noreturn]] void execute(launch_plan plan);

}  // namespace spinpark::cli
