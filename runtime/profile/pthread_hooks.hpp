// The recording side of preload/recorded_calls.hpp.
#pragma once

#include <semaphore.h>

#include <spinpark/detail/cache_line.hpp>

#include "../preload/posix_mutex.hpp"
#include "forwarded_waits.hpp"
#include "holds.hpp"
#include "known_locks.hpp"
#include "modules.hpp"
#include "orders.hpp"

namespace spinpark::detail {

template <class Object>
inline constexpr pthread_type type_of_object =
    std::is_same_v<Object, pthread_mutex_t>    ? pthread_type::mutex
    : std::is_same_v<Object, pthread_rwlock_t> ? pthread_type::rwlock
                                               : pthread_type::none;

template <class Call>
[[gnu::always_inline]] inline int drop_hold_on_error(const void* lock, Call call) {
  const int error = call();
  if (error != 0) [[unlikely]] {
    error == EOWNERDEAD ? profile::end_others_holds(lock) : profile::drop_hold(lock, 0);
  }
  return error;
}

// Apart, so that the fast paths need no stack frame.
template <pthread_type Type, bool MayFail, class Call>
[[gnu::noinline]] int lock_and_record(const void* lock, lock_mode mode, caller site, Call call) {
  profile::push_hold(profile::hold_word(lock, mode), site, 0);
  if (profile::records_orders) profile::note_order(lock, profile::mark_of(lock, Type), MayFail, 0);
  return drop_hold_on_error(lock, call);
}

template <class Call>
[[gnu::noinline]] int unlock_and_record(const void* lock, Call call) {
  return profile::release_hold(
      lock, 0, [](void* context) { return (*static_cast<Call*>(context))(); }, &call);
}

// Inlined into an entry point, whose return address is the program's call site.
template <attempt Form = attempt::blocking, class Object, class Call>
[[gnu::always_inline]] inline int recorded_lock(Object* object, lock_mode mode, Call call) {
  const void* lock = const_cast<const std::remove_cv_t<Object>*>(object);
  const caller site = SPINPARK_DETAIL_CALLER;
  if (mode == lock_mode::exclusive) prefetch_for_write(lock);  // It travels while we record.
  if (!profile::push_quickly(profile::hold_word(lock, mode), site)) [[unlikely]] {
    return lock_and_record<type_of_object<Object>, Form == attempt::may_fail>(lock, mode, site,
                                                                              call);
  }
  return drop_hold_on_error(lock, call);
}

template <class Forward, class Otherwise>
[[gnu::noinline]] int lock_any_mutex(pthread_mutex_t* mutex, caller site, Forward forward,
                                     Otherwise otherwise) {
  if (!profile::push_quickly(profile::hold_word(mutex, lock_mode::exclusive), site)) {
    return lock_and_record<pthread_type::mutex, /*MayFail=*/false>(mutex, lock_mode::exclusive,
                                                                   site, otherwise);
  }
  return drop_hold_on_error(
      mutex, [=] { return posix_mutex(mutex).fast_lock<lock_form::blocking>(forward, otherwise); });
}

// For the commonest call of all. An atomic instruction waits for every store before it, so here the
// hold is listed afterwards, while the critical section runs.
[[gnu::always_inline]] inline int recorded_fast_lock(pthread_mutex_t* mutex, auto forward,
                                                     auto otherwise) {
  const caller site = SPINPARK_DETAIL_CALLER;
  prefetch_for_write(mutex);
  profile::thread_record* record = profile::own_record;
  const profile::busy_site entry = profile::read_busy_entry(site, 0);
  const std::uint32_t count = profile::next_hold(entry, record, site);
  if (count < profile::hold_capacity && posix_mutex(mutex).lock_if_normal_and_free()) [[likely]] {
    profile::push_busy(entry, *record, count, profile::hold_word(mutex, lock_mode::exclusive),
                       site);
    return 0;
  }
  return lock_any_mutex(mutex, site, forward, otherwise);
}

template <class Call>
[[gnu::always_inline]] inline int recorded_unlock(const volatile void* object, Call call) {
  const void* lock = const_cast<const void*>(object);
  if (!profile::pop_quickly(lock)) [[unlikely]] {
    return unlock_and_record(lock, call);
  }
  return call();
}

template <class Next, class Object, class... Deadline>
int recorded_forward(Next&& next, Object* object, Deadline... deadline) {
  if (!is_recording()) return next(object, deadline...);
  const auto take = [&] {
    const int result = next(object, deadline...);
    if (std::is_same_v<Object, sem_t> && result == 0) profile::note_taker(object);
    return result;
  };
  if (!profile::seems_taken(object)) return take();
  profile::forwarded_wait wait(profile::subject_of(object), sizeof...(deadline) != 0);
  return wait.end(take());
}

// glibc releases and retakes the mutex inside its own wait.
template <class Next, class... Deadline>
int recorded_forward(Next&& next, pthread_cond_t* condition, pthread_mutex_t* mutex,
                     Deadline... deadline) {
  if (!is_recording() || !profile::is_held(mutex)) return next(condition, mutex, deadline...);
  recorded_unlock(mutex, [] { return 0; });
  profile::forwarded_wait wait({condition, nullptr, lock_kind::condition},
                               sizeof...(deadline) != 0);
  const int error = wait.end(next(condition, mutex, deadline...));
  recorded_lock(mutex, lock_mode::exclusive,
                [=] { return error == ENOTRECOVERABLE || error == EOWNERDEAD ? error : 0; });
  return error;
}

inline void record_init(const volatile void* lock, pthread_type type) noexcept {
  if (is_recording()) profile::note_init(const_cast<const void*>(lock), type);
}

inline void record_dlopen(const char* file) noexcept {
  if (is_recording() && file != nullptr) profile::note_dlopen(file);
}

template <class Next>
struct recorded_blocking : Next {
  using Next::Next;

  int operator()(auto... arguments) {
    return recorded_forward(static_cast<Next&>(*this), arguments...);
  }
  int call_uncounted(auto... arguments) {
    auto next = Next::function();
    return recorded_forward(next, arguments...);
  }
};

template <class Next>
struct recorded_init : Next {
  using Next::Next;

  int operator()(auto* object, auto attributes) {
    const int error = Next::operator()(object, attributes);
    if (error == 0) record_init(object, pthread_type::none);
    return error;
  }
};

}  // namespace spinpark::detail
