// spinpark compare: times a program on glibc and under each policy, taking turns.
#pragma once

#include <cstddef>

#include "program.hpp"

namespace spinpark::cli {

// Prints the comparison on stdout, and returns the command's exit status. Unless `always_times`,
// a program that hardly uses the locks is run only once.
int compare(const command_line& program, std::size_t rounds, bool always_times);

}  // namespace spinpark::cli
