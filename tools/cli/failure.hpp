// An error that ends the command, and the exit status it ends with.
#pragma once

#include <cerrno>
#include <stdexcept>
#include <string>
#include <system_error>

namespace spinpark::cli {

// The last three are those of env, timeout and the shells.
enum class exit_status {
  failed = 1,
  usage = 2,
  own_failure = 125,
  cannot_run = 126,
  not_found = 127
};

struct failure : std::runtime_error {
  failure(exit_status ends_with, const std::string& message)
      : std::runtime_error(message), status(ends_with) {}

  exit_status status;
};

// For a system call that has just failed.
inline failure system_failure(const std::string& subject,
                              exit_status status = exit_status::own_failure) {
  return {status, subject + ": " + std::generic_category().message(errno)};
}

}  // namespace spinpark::cli
