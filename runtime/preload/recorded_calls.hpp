// How the entry points report to the recorder. In the plain preload these only make the call.
#pragma once

#if defined(SPINPARK_DETAIL_RECORDER)
#include "../profile/pthread_hooks.hpp"
#else

#include <spinpark/detail/tracing/recording.hpp>

namespace spinpark::detail {

// `call()` returns zero or an error number.
template <class Call>
[[gnu::always_inline]] inline int recorded_lock(const volatile void* /*lock*/, lock_mode /*mode*/,
                                                Call call) {
  return call();
}

template <class Call>
[[gnu::always_inline]] inline int recorded_unlock(const volatile void* /*lock*/, Call call) {
  return call();
}

inline void record_init(const volatile void* /*lock*/, pthread_type /*type*/) noexcept {}

}  // namespace spinpark::detail

#endif
