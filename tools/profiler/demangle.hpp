// Symbols as their source spells them.
#pragma once

#include <string>

namespace spinpark::profiler {

// The name in C++ or Rust, or `symbol` itself if it is not mangled.
std::string demangled(const char* symbol);

}  // namespace spinpark::profiler
