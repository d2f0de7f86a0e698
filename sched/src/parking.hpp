// The futex that fibers sleep on: one table for the process, keyed by address.
#pragma once

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Makes every lock in the process park fibers here. Call it before one runs.
void publish_fiber_runtime();

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
