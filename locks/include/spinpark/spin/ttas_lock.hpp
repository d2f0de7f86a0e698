#pragma once

#include <spinpark/version.hpp>

#include <spinpark/detail/spin/flag.hpp>
#include <spinpark/detail/spin/lock.hpp>

namespace spinpark::inline SPINPARK_ABI {

// Test-and-test-and-set: waiters read the flag, and write it only when it looks free. Unfair.
class ttas_lock : public detail::spin_lock<
                      detail::spin_flag<detail::flag_probe::read_first, detail::steady_spin>> {};

}  // namespace spinpark::inline SPINPARK_ABI
