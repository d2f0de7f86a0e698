// Whether this copy of the preload was built with a sanitizer, as the soak's may be. That runtime
// then understands our locks, and must be set up before any of our code runs.
#pragma once

#include <spinpark/version.hpp>

#if defined(__SANITIZE_THREAD__) || defined(__SANITIZE_ADDRESS__)
#define SPINPARK_INSTRUMENTED 1
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer) || __has_feature(address_sanitizer)
#define SPINPARK_INSTRUMENTED 1
#endif
#endif
#if !defined(SPINPARK_INSTRUMENTED)
#define SPINPARK_INSTRUMENTED 0
#endif

namespace spinpark::detail {

inline constexpr bool is_instrumented = SPINPARK_INSTRUMENTED != 0;

}  // namespace spinpark::detail
