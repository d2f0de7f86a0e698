// Stands in for park/include/spinpark/detail/cache_line.hpp, so that the cost estimate sees it.
#pragma once

#include "machine/machine.hpp"

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

using model::prefetch_for_write;

}  // namespace spinpark::inline SPINPARK_ABI::detail
