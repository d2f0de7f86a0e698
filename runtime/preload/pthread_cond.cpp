// pthread_cond_*: private conditions are ours, with any mutex; process-shared ones are glibc's.
#include <spinpark/detail/condition/wait.hpp>

#include "cancellation.hpp"
#include "entry_points.hpp"
#include "forwarding.hpp"
#include "posix_condition.hpp"
#include "posix_mutex.hpp"
#include "recorded_calls.hpp"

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
constinit next_function<int(pthread_cond_t*, pthread_mutex_t*)> next_wait{"pthread_cond_wait"};
constinit next_function<int(pthread_cond_t*, pthread_mutex_t*, const timespec*)> next_timedwait{
    "pthread_cond_timedwait"};
constinit next_function<int(pthread_cond_t*, pthread_mutex_t*, clockid_t, const timespec*)>
    next_clockwait{"pthread_cond_clockwait"};

// An interposer must not see the unlock and lock inside a wait, since glibc would not show them.
constinit next_function<int(pthread_mutex_t*)> glibc_lock{"pthread_mutex_lock",
                                                          SPINPARK_FIRST_GLIBC};
constinit next_function<int(pthread_mutex_t*)> glibc_unlock{"pthread_mutex_unlock",
                                                            SPINPARK_FIRST_GLIBC};

// A wait on one of our conditions, with a mutex of either side.
class posix_wait {
 public:
  // A signaller can move a waiter only on to one of our mutexes, and doing so would jump its queue.
  // A profile would not see a moved waiter's wait for the mutex.
  posix_wait(condition_list& waiters, pthread_mutex_t* mutex) noexcept
      : mutex_(mutex),
        mutex_is_ours_(posix_mutex(mutex).is_ours()),
        waiting_(waiters, mutex_is_ours_ && lock_order() != fairness::fifo && !is_recording()
                              ? mutex
                              : nullptr) {}

  int run(deadline until) {
    if (const int error = unlock()) {
      waiting_.abandon();
      return error;
    }
    const bool woken =
        waiting_.await({until}, [this](const futex_word& word, std::uint32_t expected,
                                       deadline end) { sleep_cancellably(word, expected, end); });
    if (const int error = relock()) return error;
    return woken ? 0 : ETIMEDOUT;
  }

 private:
  int unlock() noexcept {
    return recorded_unlock(mutex_, [this] { return unlock_either_kind(); });
  }

  // Out of line, so that the recorder finds our return address here, and looks past it.
  [[gnu::noinline]] int relock() noexcept {
    return recorded_lock(mutex_, lock_mode::exclusive, [this] { return relock_either_kind(); });
  }

  int unlock_either_kind() noexcept {
    if (mutex_is_ours_) {
      posix_mutex(mutex_).unlock_for_wait();
      return 0;
    }
    // glibc's public unlock drops a user, where its own wait would not.
    stays_user_ = posix_mutex(mutex_).is_held_by_caller();
    if (stays_user_) ++mutex_->__data.__nusers;
    return glibc_unlock(mutex_);
  }

  int relock_either_kind() noexcept {
    if (mutex_is_ours_) {
      posix_mutex(mutex_).lock_after_wait(waiting_.owed_wake());
      return 0;
    }
    const int error = glibc_lock(mutex_);
    if (stays_user_ && (error == 0 || error == EOWNERDEAD)) --mutex_->__data.__nusers;
    return error;
  }

  static void on_cancel(void* self) {
    auto& wait = *static_cast<posix_wait*>(self);
    pthread_setcanceltype(wait.cancel_type_, nullptr);
    wait.waiting_.abandon();
    wait.relock();
  }

  // Cancellation may strike only around the system call, where the wait's state is at rest.
  [[gnu::noinline]] void sleep_cancellably(const futex_word& word, std::uint32_t expected,
                                           const deadline& until) {
    _pthread_cleanup_buffer cleanup{};
    _pthread_cleanup_push(&cleanup, on_cancel, this);
    call_cancellably(cancel_type_, [&] { futex_wait(word, expected, until.time, until.clock); });
    _pthread_cleanup_pop(&cleanup, 0);
  }

  pthread_mutex_t* const mutex_;
  const bool mutex_is_ours_;
  bool stays_user_ = false;
  int cancel_type_ = PTHREAD_CANCEL_DEFERRED;
  condition_wait waiting_;
};

int wait(pthread_cond_t* condition, pthread_mutex_t* mutex, deadline until) {
  if (posix_mutex(mutex).is_ours() && !posix_mutex(mutex).caller_may_unlock()) return EPERM;
  pthread_testcancel();  // A waiter that only ever spins must be cancellable too.
  return posix_wait(posix_condition(condition).waiters(), mutex).run(until);
}

int wait_until(pthread_cond_t* condition, pthread_mutex_t* mutex, const timespec& when,
               clockid_t clock) {
  if (!deadline::is_valid(when) || !is_supported_clock(clock)) return EINVAL;
  return wait(condition, mutex, deadline::at(when, clock));
}

bool wake_when_mutex_is_free(wait_node& node) noexcept {
  auto* mutex = static_cast<pthread_mutex_t*>(node.lock.load(std::memory_order_relaxed));
  return mutex != nullptr && node.has_sleeping_thread() && posix_mutex(mutex).is_held_by_caller() &&
         wake_at_release(node, posix_mutex(mutex).word());
}

}  // namespace
}  // namespace spinpark::detail

using namespace spinpark::detail;

int spinpark_pthread_cond_init(pthread_cond_t* condition, const pthread_condattr_t* attributes) {
  if (!posix_condition::initialize(condition, attributes))
    return next_cond_init(condition, attributes);
  record_init(condition, pthread_type::none);
  return 0;
}

int spinpark_pthread_cond_destroy(pthread_cond_t* condition) {
  if (!posix_condition(condition).is_ours()) return next_cond_destroy(condition);
  posix_condition(condition).waiters().drain();
  return 0;
}

int spinpark_pthread_cond_signal(pthread_cond_t* condition) {
  if (!posix_condition(condition).is_ours()) return next_signal(condition);
  const posix_condition ours(condition);
  if (ours.has_waiters()) ours.waiters().notify_one(wake_when_mutex_is_free);
  return 0;
}

int spinpark_pthread_cond_broadcast(pthread_cond_t* condition) {
  if (!posix_condition(condition).is_ours()) return next_broadcast(condition);
  const posix_condition ours(condition);
  if (ours.has_waiters()) ours.waiters().notify_all(wake_when_mutex_is_free);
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
