// What a profile did not see, so that its report claims no more than it did.
#pragma once

#include "report.hpp"

namespace spinpark::profiler {

// Adds the processes, and the warnings and notes, to a report that has its locks.
void describe_coverage(report& result, const observation& seen, const history& past);

// The cause, and what to do about it.
const char* refusal_text(std::uint32_t refusal);

}  // namespace spinpark::profiler
