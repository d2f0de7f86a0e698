#pragma once

#include <spinpark/version.hpp>

#include <spinpark/detail/spin/lock.hpp>
#include <spinpark/detail/spin/ticket_queue.hpp>

namespace spinpark::inline SPINPARK_ABI {

// All waiters watch one counter for their number. First come, first served.
class ticket_lock : public detail::spin_lock<detail::ticket_queue<1, 8>> {};

}  // namespace spinpark::inline SPINPARK_ABI
