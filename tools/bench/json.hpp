// Results as a JSON file. Each function throws, naming the file and the cause.
#pragma once

#include <string>

#include "results.hpp"

namespace bench {

// Leaves the file as it was, so that it can be called before a run that may never finish.
void require_writable(const std::string& path);

void save_json(const results& run, const std::string& path);
results load_json(const std::string& path);

}  // namespace bench
