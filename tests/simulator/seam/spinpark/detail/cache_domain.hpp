// Stands in for park/include/spinpark/detail/cache_domain.hpp.
#pragma once

#include <spinpark/version.hpp>

#include "machine/machine.hpp"

namespace spinpark::inline SPINPARK_ABI::detail {

inline int own_cache_domain() noexcept {
  return simulator::domains() > 1 ? simulator::this_domain() + 1 : 0;
}
inline int count_cache_domains() noexcept { return simulator::domains(); }

}  // namespace spinpark::inline SPINPARK_ABI::detail
