#pragma once

#include <spinpark/version.hpp>

#include <spinpark/detail/spin/flag.hpp>
#include <spinpark/detail/spin/lock.hpp>

namespace spinpark::inline SPINPARK_ABI {

// Test-and-test-and-set with randomized exponential backoff, which leaves the cache line with the
// holder. Unfair.
class backoff_lock
    : public detail::spin_lock<
          detail::spin_flag<detail::flag_probe::read_first, detail::backoff_spin<16, 512>>> {};

}  // namespace spinpark::inline SPINPARK_ABI
