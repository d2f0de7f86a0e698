// spinpark status: whether a running process has the preload, its policy, and its counts so far.
#pragma once

#include <sys/types.h>

namespace spinpark::cli {

// Prints the answer on stdout, and returns the command's exit status. Throws a failure if it cannot
// tell.
int print_status(pid_t id);

}  // namespace spinpark::cli
