#pragma once

#include <spinpark/version.hpp>

#include <cstddef>

#include <spinpark/detail/spin/lock.hpp>
#include <spinpark/detail/spin/ticket_queue.hpp>

namespace spinpark::inline SPINPARK_ABI {

// Anderson's lock: up to Capacity waiters each spin on a cache line of their own. Any more share
// those lines, which costs only speed. First come, first served.
template <std::size_t Capacity = 16>
class array_lock : public detail::spin_lock<detail::ticket_queue<Capacity, 64>> {};

}  // namespace spinpark::inline SPINPARK_ABI
