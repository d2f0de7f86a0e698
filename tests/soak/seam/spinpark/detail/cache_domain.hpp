// Stands in for park/include/spinpark/detail/cache_domain.hpp, so that cohorts form on any machine.
#pragma once

#include <spinpark/detail/thread_history.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

inline int own_cache_domain() noexcept {
  return static_cast<int>(hash_to_byte(thread_pointer()) % 2) + 1;
}

inline int count_cache_domains() noexcept { return 2; }

}  // namespace spinpark::inline SPINPARK_ABI::detail
