// Real programs, each with glibc's locks and with the preload.
#pragma once

#include <string>
#include <vector>

#include "catalog.hpp"

namespace bench {

// The duration for which the programs' amounts of work are stated.
inline constexpr double usual_program_seconds = 0.4;

std::vector<std::string> condition_names();

// One workload for each chosen program in each condition; see select_workloads() for the patterns.
// Their inputs and their cgroup last as long as they do.
std::vector<workload> select_programs(const std::vector<std::string>& program_patterns,
                                      const std::vector<std::string>& contestant_patterns,
                                      const std::vector<std::string>& conditions);

}  // namespace bench
