// Runs a scenario on the machine, to check it or to estimate its cost.
#pragma once

#include <cstdint>

#include "machine.hpp"

namespace model {

class search;

// Returns the number of executions. The first failure does not return: it goes to `on_failure`,
// which may print the trace and must end the process.
std::uint64_t explore(callback<void> scenario, search& chooser, void (*on_failure)(const char*));
void print_trace();

struct traffic {
  std::uint64_t line_transfers = 0;
  std::uint64_t futex_calls = 0;
  int most_spinners = 0;  // The most threads that were polling memory in a loop at once.
};

// One execution in which every thread has a core, and the one furthest behind in time runs next.
traffic measure(callback<void> scenario);

}  // namespace model
