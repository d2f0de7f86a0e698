// Stands in for park/include/spinpark/detail/cache_domain.hpp: all threads are in the first of
// several.
#pragma once

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

inline int own_cache_domain() noexcept { return 1; }

inline int count_cache_domains() noexcept { return 2; }

}  // namespace spinpark::inline SPINPARK_ABI::detail
