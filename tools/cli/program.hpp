// From a command's words to the files that the kernel will run.
#pragma once

#include <string>
#include <vector>

namespace spinpark::cli {

using command_line = std::vector<std::string>;

// Runs a text file that has no #! line.
inline constexpr const char* default_shell = "/bin/sh";

// Looks `name` up as a shell does. Throws a failure with a shell's status if it cannot be run.
std::string find_program(const std::string& name);

// Whether a shell would take the file for a script when the kernel refuses it.
bool is_text_file(const std::string& path);

struct program_chain {
  // The program, then the interpreter of each script and the command of each `env`. The last one
  // does the work, and may not exist.
  std::vector<std::string> files;
  bool env_drops_preload = false;  // The last file is an `env` that is told to.
};

program_chain follow_program(std::string path, command_line arguments);

}  // namespace spinpark::cli
