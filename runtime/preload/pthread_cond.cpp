// pthread_cond_*: private conditions are ours, with any mutex; process-shared ones are glibc's.
#include "cancellation.hpp"
#include "entry_points.hpp"
#include "forwarding.hpp"
#include "posix_condition.hpp"
#include "posix_wait.hpp"

// The cleanup handlers that glibc's own wait uses. Unlike pthread_cleanup_push()'s, they also run
// when a signal handler jumps out. They are part of the ABI, but no header declares them.
extern "C" void _pthread_cleanup_push(_pthread_cleanup_buffer* buffer, void (*handler)(void*),
                                      void* argument);
extern "C" void _pthread_cleanup_pop(_pthread_cleanup_buffer* buffer, int execute);

namespace spinpark::detail {
namespace {

using condition_call = next_function<int(pthread_cond_t*)>;

constinit next_function<int(pthread_cond_t*, const pthread_condattr_t*)> next_cond_init{
    "pthread_cond_init"};
constinit condition_call next_cond_destroy{"pthread_cond_destroy"};
constinit condition_call next_signal{"pthread_cond_signal"};
constinit condition_call next_broadcast{"pthread_cond_broadcast"};
constinit recorded_blocking<next_function<int(pthread_cond_t*, pthread_mutex_t*)>> next_wait{
    "pthread_cond_wait"};
constinit recorded_blocking<next_function<int(pthread_cond_t*, pthread_mutex_t*, const timespec*)>>
    next_timedwait{"pthread_cond_timedwait"};
constinit recorded_blocking<
    next_function<int(pthread_cond_t*, pthread_mutex_t*, clockid_t, const timespec*)>>
    next_clockwait{"pthread_cond_clockwait"};

// An interposer must not see the unlock and lock inside a wait, since glibc would not show them.
constinit recorded_blocking<next_function<int(pthread_mutex_t*)>> glibc_lock{"pthread_mutex_lock",
                                                                             SPINPARK_FIRST_GLIBC};
constinit next_function<int(pthread_mutex_t*)> glibc_unlock{"pthread_mutex_unlock",
                                                            SPINPARK_FIRST_GLIBC};

struct real_libc {
  static int lock(pthread_mutex_t* mutex) { return glibc_lock(mutex); }
  static int unlock(pthread_mutex_t* mutex) { return glibc_unlock(mutex); }

  // Cancellation may strike only around the system call, where the wait's state is at rest.
  [[gnu::noinline]] static sleep_end sleep(const futex_word& word, std::uint32_t expected,
                                           const deadline& until, posix_wait<real_libc>& wait) {
    struct sleeper {
      posix_wait<real_libc>& wait;
      int cancel_type = PTHREAD_CANCEL_DEFERRED;
    } self{wait};
    const auto on_cancel = [](void* cancelled) {
      pthread_setcanceltype(static_cast<sleeper*>(cancelled)->cancel_type, nullptr);
      static_cast<sleeper*>(cancelled)->wait.cancel();
    };
    sleep_end end = sleep_end::disturbed;
    _pthread_cleanup_buffer cleanup{};
    _pthread_cleanup_push(&cleanup, on_cancel, &self);
    call_cancellably(self.cancel_type,
                     [&] { end = futex_wait(word, expected, until.time, until.clock); });
    _pthread_cleanup_pop(&cleanup, 0);
    return end;
  }
};

int wait(pthread_cond_t* condition, pthread_mutex_t* mutex, deadline until) {
  if (posix_mutex(mutex).is_ours() && !posix_mutex(mutex).caller_may_unlock()) return EPERM;
  pthread_testcancel();  // A waiter that only ever spins must be cancellable too.
  return posix_wait<real_libc>(posix_condition(condition).waiters(), mutex).run(until);
}

int wait_until(pthread_cond_t* condition, pthread_mutex_t* mutex, const timespec& when,
               clockid_t clock) {
  if (!deadline::is_valid(when) || !is_supported_clock(clock)) return EINVAL;
  return wait(condition, mutex, deadline::at(when, clock));
}

// These four are apart, so that the fast paths need no stack frame.

[[gnu::noinline]] int init_any_condition(pthread_cond_t* condition,
                                         const pthread_condattr_t* attributes) {
  if (!libc_matches() || !posix_condition::initialize(condition, attributes)) {
    return next_cond_init(condition, attributes);
  }
  record_init(condition, pthread_type::none);
  return 0;
}

[[gnu::noinline]] int destroy_any_condition(pthread_cond_t* condition) {
  if (!posix_condition(condition).is_ours()) return next_cond_destroy(condition);
  posix_condition(condition).waiters().drain();
  return 0;
}

[[gnu::noinline]] int signal_any_condition(pthread_cond_t* condition) {
  const posix_condition any(condition);
  if (!any.is_ours()) return next_signal(condition);
  if (any.has_waiters()) any.waiters().notify_one(wake_when_mutex_is_free);
  return 0;
}

[[gnu::noinline]] int broadcast_any_condition(pthread_cond_t* condition) {
  const posix_condition any(condition);
  if (!any.is_ours()) return next_broadcast(condition);
  if (any.has_waiters()) any.waiters().notify_all(wake_when_mutex_is_free);
  return 0;
}

}  // namespace
}  // namespace spinpark::detail

using namespace spinpark::detail;

int spinpark_pthread_cond_init(pthread_cond_t* condition, const pthread_condattr_t* attributes) {
  if (!libc_has_matched() || !posix_condition::initialize(condition, attributes)) [[unlikely]] {
    return init_any_condition(condition, attributes);
  }
  record_init(condition, pthread_type::none);
  return 0;
}

int spinpark_pthread_cond_destroy(pthread_cond_t* condition) {
  if (!posix_condition(condition).is_known_idle()) return destroy_any_condition(condition);
  record_new_life(condition);
  return 0;
}

[[gnu::aligned(64)]] int spinpark_pthread_cond_signal(pthread_cond_t* condition) {
  if (!posix_condition(condition).is_known_empty()) [[unlikely]] {
    return signal_any_condition(condition);
  }
  return 0;
}

[[gnu::aligned(64)]] int spinpark_pthread_cond_broadcast(pthread_cond_t* condition) {
  if (!posix_condition(condition).is_known_empty()) [[unlikely]] {
    return broadcast_any_condition(condition);
  }
  return 0;
}

int spinpark_pthread_cond_wait(pthread_cond_t* condition, pthread_mutex_t* mutex) {
  if (!posix_condition(condition).is_ours()) return next_wait(condition, mutex);
  return wait(condition, mutex, {});
}

int spinpark_pthread_cond_timedwait(pthread_cond_t* condition, pthread_mutex_t* mutex,
                                    const timespec* when) {
  if (!posix_condition(condition).is_ours()) return next_timedwait(condition, mutex, when);
  return wait_until(condition, mutex, *when, posix_condition(condition).clock());
}

SPINPARK_ENTRY int spinpark_pthread_cond_clockwait(pthread_cond_t* condition,
                                                   pthread_mutex_t* mutex, clockid_t clock,
                                                   const timespec* when) {
  if (!posix_condition(condition).is_ours()) return next_clockwait(condition, mutex, clock, when);
  return wait_until(condition, mutex, *when, clock);
}

SPINPARK_EXPORT(pthread_cond_init, SPINPARK_GLIBC_2_3_2);
SPINPARK_EXPORT(pthread_cond_destroy, SPINPARK_GLIBC_2_3_2);
SPINPARK_EXPORT(pthread_cond_signal, SPINPARK_GLIBC_2_3_2);
SPINPARK_EXPORT(pthread_cond_broadcast, SPINPARK_GLIBC_2_3_2);
SPINPARK_EXPORT(pthread_cond_wait, SPINPARK_GLIBC_2_3_2);
SPINPARK_EXPORT(pthread_cond_timedwait, SPINPARK_GLIBC_2_3_2);
SPINPARK_EXPORT_MERGED(pthread_cond_clockwait, "GLIBC_2.30");
