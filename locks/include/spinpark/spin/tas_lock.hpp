#pragma once

#include <spinpark/version.hpp>

#include <spinpark/detail/spin/flag.hpp>
#include <spinpark/detail/spin/lock.hpp>

namespace spinpark::inline SPINPARK_ABI {

// Test-and-set: every attempt writes the flag. Unfair.
class tas_lock
    : public detail::spin_lock<detail::spin_flag<detail::flag_probe::write, detail::steady_spin>> {
};

}  // namespace spinpark::inline SPINPARK_ABI
