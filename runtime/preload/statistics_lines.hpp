#pragma once

#include <spinpark/version.hpp>

namespace spinpark::detail {

// Reads SPINPARK_STATS and SPINPARK_STATS_FILE, and arranges for the lines that they ask for. If
// they ask for none, it makes no system call.
void start_statistics_lines() noexcept;

}  // namespace spinpark::detail
