#pragma once

#include <spinpark/version.hpp>

#include <spinpark/detail/spin/clh_queue.hpp>
#include <spinpark/detail/spin/lock.hpp>

namespace spinpark::inline SPINPARK_ABI {

// A CLH lock whose waiters may give up, without waiting for any other thread. TimedLockable.
// First come, first served.
class clh_timeout_lock
    : public detail::spin_lock<detail::clh_queue<detail::pooled_nodes, detail::patience::timed>> {};

}  // namespace spinpark::inline SPINPARK_ABI
