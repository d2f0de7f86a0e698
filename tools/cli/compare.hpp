// spinpark compare: times a program on glibc and under each policy, taking turns.
#pragma once

#include <cstddef>

#include "program.hpp"

namespace spinpark::cli {

// Prints the comparison on stdout, and returns the command's exit status.
int compare(const command_line& program, std::size_t rounds);

}  // namespace spinpark::cli
