// Shortening a line for a terminal.
#pragma once

#include <string>

namespace spinpark::profiler {

// At most `width` characters, with a mark where it was cut. It never shows part of a number.
std::string fitted_line(const std::string& line, std::size_t width);

}  // namespace spinpark::profiler
