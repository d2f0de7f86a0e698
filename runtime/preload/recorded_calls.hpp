// How the entry points report to the recorder. In the plain preload these only make the call.
#pragma once

#include <spinpark/detail/tracing/recording.hpp>

#include "posix_mutex.hpp"

namespace spinpark::detail {

enum class attempt { blocking, may_fail };  // The second is a try, or has a deadline.

}  // namespace spinpark::detail

#if defined(SPINPARK_DETAIL_RECORDER)
#include "../profile/pthread_hooks.hpp"
#else

namespace spinpark::detail {

// `call()` returns zero or an error number.
template <attempt = attempt::blocking, class Call>
[[gnu::always_inline]] inline int recorded_lock(const volatile void* /*lock*/, lock_mode /*mode*/,
                                                Call call) {
  return call();
}

// `otherwise` must serve for any mutex.
[[gnu::always_inline]] inline int recorded_fast_lock(pthread_mutex_t* mutex, auto forward,
                                                     auto otherwise) {
  return posix_mutex(mutex).fast_lock<lock_form::blocking>(forward, otherwise);
}

template <class Call>
[[gnu::always_inline]] inline int recorded_unlock(const volatile void* /*lock*/, Call call) {
  return call();
}

inline void record_init(const volatile void* /*lock*/, pthread_type /*type*/) noexcept {}
inline void record_dlopen(const char* /*file*/) noexcept {}

// A next_function that may wait for one of glibc's objects, and one that initializes it.
template <class Next>
using recorded_blocking = Next;
template <class Next>
using recorded_init = Next;

}  // namespace spinpark::detail

#endif
