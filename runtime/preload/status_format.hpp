// What the preload keeps in its memory for `spinpark status`, which reads it from outside.
#pragma once

#include <array>
#include <cstdint>

namespace spinpark::status {

// The library has an ELF note of this name. Its type is the layout of what follows, and its
// content is the distance from that content to the record, as 32 signed bits.
#define SPINPARK_STATUS_NOTE "spinpark"
#define SPINPARK_STATUS_LAYOUT 1

// In the order of detail::event.
inline constexpr std::array count_names{"contended",   "spun",     "parked",
                                        "handoffs",    "timeouts", "cond_waits",
                                        "cond_parked", "stalls",   "forwarded"};

// The first counts are sums over rows, and the rest stand in `totals`.
inline constexpr std::size_t counts_in_a_row = 7;
using row = std::array<std::uint64_t, 8>;
using totals = std::array<std::uint64_t, count_names.size()>;

// Each text ends in a null.
struct record {
  std::array<char, 16> release;  // First in every layout.
  std::array<char, 16> policy;   // Empty until the preload's constructor has run.
  std::array<char, 48> reason;   // For having stepped aside.
  std::uint64_t rows_address;
  std::uint64_t totals_address;
  std::uint32_t row_count;
  std::uint32_t counts_forwarded;  // Nonzero if so.
};

}  // namespace spinpark::status
