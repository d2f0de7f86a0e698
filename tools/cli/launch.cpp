#include "launch.hpp"

#include <unistd.h>
#include <cerrno>
#include <cstdlib>
#include <system_error>
#include <utility>

#include "elf_file.hpp"
#include "failure.hpp"
#include "obstacle.hpp"
#include "preload.hpp"
#include "text.hpp"

namespace spinpark::cli {
namespace {

// Returns only on failure, with the error.
int exec_error(const std::string& path, command_line& command) {
  std::vector<char*> words;
  words.reserve(command.size() + 1);
  for (std::string& word : command) words.push_back(word.data());
  words.push_back(nullptr);
  execv(path.c_str(), words.data());
  return errno;
}

// The kernel says "no such file" of a program that exists when what interprets it does not.
std::string describe_missing_interpreter(const program_chain& chain) {
  std::string interpreter = chain.files.back();
  if (const auto elf = read_elf_file(interpreter)) interpreter = elf->loader;
  if (interpreter.ends_with('\r')) return "its #! line ends in a carriage return";
  return "its interpreter " + (interpreter.empty() ? "" : interpreter + ' ') + "does not exist";
}

}  // namespace

launch_plan plan_launch(command_line command, environment_changes settings,
                        const char* library_name) {
  program_chain chain =
      follow_program(find_program(command.front()), {command.begin() + 1, command.end()});
  const std::string library = find_preload_library(library_name);
  const preload_prospect prospect = assess_preload(chain, library);
  if (prospect.can_name_library) {
    settings["LD_PRELOAD"] = with_preload(variable("LD_PRELOAD"), library);
  }
  if (prospect.has_shared_asan) {
    // The check protects the sanitizer's malloc, which the preload leaves alone. Later options win.
    settings["ASAN_OPTIONS"] = "verify_asan_link_order=0:" + variable("ASAN_OPTIONS");
  }
  return {std::move(command), std::move(chain), std::move(settings), prospect.warning};
}

void warn(const std::string& warning) {
  if (!warning.empty()) std::fprintf(stderr, "spinpark: warning: %s\n", warning.c_str());
}

void execute(launch_plan plan) {
  for (const auto& [name, value] : plan.environment) {
    // NOLINTNEXTLINE(concurrency-mt-unsafe): there is one thread.
    if (setenv(name.c_str(), value.c_str(), 1) != 0) {
      throw std::system_error(errno, std::generic_category(), "cannot set " + name);
    }
  }
  const std::string& path = plan.chain.files.front();
  int error = exec_error(path, plan.command);
  if (error == ENOEXEC && is_text_file(path)) {
    plan.command.front() = path;
    plan.command.insert(plan.command.begin(), {default_shell, "--"});
    error = exec_error(default_shell, plan.command);
  }
  if (error == ENOENT) {
    throw failure(exit_status::not_found, path + ": " + describe_missing_interpreter(plan.chain));
  }
  throw failure(exit_status::cannot_run, path + ": " + std::generic_category().message(error));
}

}  // namespace spinpark::cli
