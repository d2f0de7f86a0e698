// An error that ends the command, and the exit status it ends with.
#pragma once

#include <stdexcept>
#include <string>

namespace spinpark::cli {

// The last three are those of env, timeout and the shells.
enum class exit_status { usage = 2, own_failure = 125, cannot_run = 126, not_found = 127 };

struct failure : std::runtime_error {
  failure(exit_status ends_with, const std::string& message)
      : std::runtime_error(message), status(ends_with) {}

  exit_status status;
};

}  // namespace spinpark::cli
