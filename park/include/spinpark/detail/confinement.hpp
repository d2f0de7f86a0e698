#pragma once

#include <atomic>

#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Whether only the system calls and futex operations of glibc's own locks may be made. The preload
// sets it under SPINPARK_POLICY=park, before any lock call gets as far as the engine.
[[gnu::visibility("hidden")]] inline std::atomic<bool> is_confined{false};

}  // namespace spinpark::inline SPINPARK_ABI::detail
