// The machine that the benchmark runs on.
#pragma once

#include <map>
#include <string>

namespace bench {

int usable_cpus();

// Keeps the threads per CPU of a count that is stated for two CPUs. One CPU counts as two, so that
// a contended workload always has contenders.
int scaled_threads(int on_two_cpus);

// Whatever a reader needs to compare two runs, SPINPARK_* variables included.
std::map<std::string, std::string> describe_machine();

}  // namespace bench
