// Stands in for park/include/spinpark/detail/cache_line.hpp.
#pragma once

#include <spinpark/version.hpp>

#include "machine/machine.hpp"

namespace spinpark::inline SPINPARK_ABI::detail {

inline void prefetch_for_write(const void* address) noexcept {
  simulator::access(address, simulator::use::write);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
