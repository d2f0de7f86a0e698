// Whether the running glibc lays out its locks as we assume. If not, every call is passed to it.
#pragma once

#include "settings.hpp"

namespace spinpark::detail {

// glibc's values for a spin lock. On x86-64 its lockers count down, so a held one may be negative.
#if defined(__x86_64__)
inline constexpr int spin_unlocked = 1;
inline constexpr int spin_locked = 0;
#else
inline constexpr int spin_unlocked = 0;
inline constexpr int spin_locked = 1;
#endif

bool libc_is_as_assumed() noexcept;

// Whether we run, or have stepped aside for this or another reason. The first call decides.
[[gnu::cold]] bool check_libc() noexcept;

// For fast paths, which fall back on a path that asks libc_matches().
inline bool libc_has_matched() noexcept {
  return settings.libc.load(std::memory_order_relaxed) == libc_verdict::matches;
}

inline bool libc_matches() noexcept { return libc_has_matched() || check_libc(); }

}  // namespace spinpark::detail
