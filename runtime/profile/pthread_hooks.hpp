// The recording side of preload/recorded_calls.hpp.
#pragma once

#include <spinpark/detail/cache_line.hpp>

#include "holds.hpp"
#include "known_locks.hpp"

namespace spinpark::detail {

template <class Call>
[[gnu::always_inline]] inline int drop_hold_on_error(const void* lock, Call call) {
  const int error = call();
  if (error != 0 && error != EOWNERDEAD) [[unlikely]] {
    profile::drop_hold(lock, 0);
  }
  return error;
}

// Apart, so that the fast paths need no stack frame.
template <class Call>
[[gnu::noinline]] int lock_and_record(const void* lock, lock_mode mode, caller site, Call call) {
  profile::push_hold(profile::hold_word(lock, mode), site, 0);
  return drop_hold_on_error(lock, call);
}

template <class Call>
[[gnu::noinline]] int unlock_and_record(const void* lock, Call call) {
  return profile::release_hold(
      lock, 0, [](void* context) { return (*static_cast<Call*>(context))(); }, &call);
}

// Inlined into an entry point, whose return address is the program's call site.
template <class Call>
[[gnu::always_inline]] inline int recorded_lock(const volatile void* object, lock_mode mode,
                                                Call call) {
  const void* lock = const_cast<const void*>(object);
  const caller site = SPINPARK_DETAIL_CALLER;
  if (mode == lock_mode::exclusive) prefetch_for_write(lock);  // It travels while we record.
  if (!profile::push_quickly(profile::hold_word(lock, mode), site)) [[unlikely]] {
    return lock_and_record(lock, mode, site, call);
  }
  return drop_hold_on_error(lock, call);
}

template <class Call>
[[gnu::always_inline]] inline int recorded_unlock(const volatile void* object, Call call) {
  const void* lock = const_cast<const void*>(object);
  if (!profile::pop_quickly(lock)) [[unlikely]] {
    return unlock_and_record(lock, call);
  }
  return call();
}

inline void record_init(const volatile void* lock, pthread_type type) noexcept {
  if (is_recording()) profile::note_init(const_cast<const void*>(lock), type);
}

}  // namespace spinpark::detail
