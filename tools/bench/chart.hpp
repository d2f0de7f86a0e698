// The preload's speed over glibc's in each timed workload, as an SVG bar chart.
#pragma once

#include <iosfwd>

#include "results.hpp"

namespace bench {

// Throws, and prints nothing, if no workload has both contestants.
void print_chart(std::ostream& out, const results& run);

}  // namespace bench
