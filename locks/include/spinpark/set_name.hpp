#pragma once

#include <spinpark/version.hpp>

#include <pthread.h>
#include <memory>
#include <mutex>
#include <shared_mutex>
#include <string>
#include <type_traits>

#include <spinpark/detail/mutex/core.hpp>
#include <spinpark/detail/tracing/recording.hpp>

namespace spinpark::inline SPINPARK_ABI {

namespace detail {

template <class Lock, class... Types>
inline constexpr bool is_one_of = (std::is_base_of_v<Types, Lock> || ...);

// The standard library's locks start with the pthread object that they wait on.
template <class Lock>
constexpr pthread_type pthread_type_of() noexcept {
  if (std::is_same_v<Lock, pthread_rwlock_t>) return pthread_type::rwlock;
#if defined(__GLIBCXX__)
  if (is_one_of<Lock, std::shared_mutex, std::shared_timed_mutex>) return pthread_type::rwlock;
#endif
  return std::is_same_v<Lock, pthread_mutex_t> ||
                 is_one_of<Lock, std::mutex, std::recursive_mutex, std::timed_mutex,
                           std::recursive_timed_mutex>
             ? pthread_type::mutex
             : pthread_type::none;
}

}  // namespace detail

// Names a lock or a condition in profiles, for the rest of its life: one of spinpark's, the
// standard library's, or a pthread object that has been initialized. The name is copied, up to 124
// bytes. Does nothing unless profiling.
template <class Lock>
requires(!std::is_pointer_v<Lock>) void set_name(Lock& lock, const char* name) noexcept {
  using detail::access;
  if constexpr (requires { access::mutex_of(lock); }) {
    set_name(access::mutex_of(lock), name);
  } else if constexpr (requires { access::core(lock).queue().flags; }) {
    detail::record_name(&access::core(lock), &access::core(lock).queue().flags,
                        detail::pthread_type::none, name);
    if constexpr (requires { access::watchers(lock); }) set_name(access::watchers(lock), name);
  } else {
    const volatile void* address = std::addressof(lock);
    detail::record_name(const_cast<const void*>(address), nullptr,
                        detail::pthread_type_of<std::remove_cv_t<Lock>>(), name);
  }
}

template <class Lock>
requires(!std::is_pointer_v<Lock>) void set_name(Lock& lock, const std::string& name) noexcept {
  set_name(lock, name.c_str());
}

}  // namespace spinpark::inline SPINPARK_ABI
