// The futex that fibers sleep on: one table for the process, keyed by address.
#pragma once

namespace spinpark::detail::fibers {

// Makes every lock in the process park fibers here. Call it before one runs.
void publish_fiber_runtime();

}  // namespace spinpark::detail::fibers
