// A report in each of its formats.
#pragma once

#include <string>

#include "comparison.hpp"

namespace spinpark::profiler {

// The name, with the count of locks and how far the entry is to be trusted.
std::string title_of(const lock_report& group);

std::string to_text(const report& profile);
std::string to_text_with_instances(const report& profile);
std::string to_text(const deadlock& stuck);
std::string to_json(const report& profile);
std::string to_html(const report& profile);

std::string to_text(const comparison& changes);
std::string to_json(const comparison& changes);

// The waiters' stacks, as flamegraph.pl and speedscope read them.
std::string to_folded(const report& profile);

// A gzipped perftools.profiles.Profile.
std::string to_pprof(const report& profile);

}  // namespace spinpark::profiler
