#pragma once

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Fetches a cache line for writing. Reading it first would fetch it twice from another core: once
// to share it, and again to own it.
inline void prefetch_for_write(const void* address) noexcept {
#if defined(__x86_64__)
  asm volatile("prefetchw (%0)" : : "r"(address));  // The builtin needs a compiler flag for this.
#else
  __builtin_prefetch(address, 1);
#endif
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
