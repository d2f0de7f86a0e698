// A report in each of its formats.
#pragma once

#include <string>

#include "report.hpp"

namespace spinpark::profiler {

std::string to_text(const report& profile);
std::string to_text(const deadlock& stuck);
std::string to_json(const report& profile);
std::string to_html(const report& profile);

// The waiters' stacks, as flamegraph.pl and speedscope read them.
std::string to_folded(const report& profile);

// A gzipped perftools.profiles.Profile.
std::string to_pprof(const report& profile);

}  // namespace spinpark::profiler
