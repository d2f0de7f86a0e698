#pragma once

#include <spinpark/version.hpp>

#include <spinpark/detail/spin/clh_queue.hpp>
#include <spinpark/detail/spin/lock.hpp>

namespace spinpark::inline SPINPARK_ABI {

// Craig, Landin and Hagersten's lock: a waiter spins on its predecessor's node, and then recycles
// it. First come, first served.
class clh_lock
    : public detail::spin_lock<detail::clh_queue<detail::pooled_nodes, detail::patience::endless>> {
};

}  // namespace spinpark::inline SPINPARK_ABI
