// Runs a scenario on the machine, in every order that a search offers.
#pragma once

#include <cstdint>

#include "machine.hpp"

namespace model {

class search;

// Returns the number of executions. The first failure does not return: it goes to `on_failure`,
// which may print the trace and must end the process.
std::uint64_t explore(callback<void> scenario, search& chooser, void (*on_failure)(const char*));
void print_trace();

}  // namespace model
