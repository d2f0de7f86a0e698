#pragma once

#include <string_view>

#include <spinpark/version.hpp>

namespace spinpark::detail {

// Starts counting slow-path events, and has each process print its counts when it exits.
// `policy` must last until then.
void report_statistics_at_exit(std::string_view policy) noexcept;

}  // namespace spinpark::detail
