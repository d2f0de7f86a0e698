// Cycles in the order of acquisition: deadlocks that could happen.
#pragma once

#include "namer.hpp"

namespace spinpark::profiler {

// Adds each cycle to the report once, however many locks or call sites repeat it.
void find_inversions(report& result, const history& past, const activity& seen, namer& names);

}  // namespace spinpark::profiler
