#pragma once

#include <spinpark/detail/spin/lock.hpp>
#include <spinpark/detail/spin/ticket_queue.hpp>

namespace spinpark {

// All waiters watch one counter for their number. First come, first served.
class ticket_lock : public detail::spin_lock<detail::ticket_queue<1, 8>> {};

}  // namespace spinpark
