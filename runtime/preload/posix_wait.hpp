// The two ends of a wait on a pthread condition: the waiter's, and the signaller's before_wake.
#pragma once

#include <pthread.h>
#include <cerrno>

#include <spinpark/detail/condition/wait.hpp>

#include "posix_mutex.hpp"
#include "recorded_calls.hpp"

namespace spinpark::detail {

// A wait on one of our conditions, with a mutex of either side. `Libc` has glibc's lock() and
// unlock(), and a sleep() that calls the wait's cancel() if the thread is cancelled in it.
template <class Libc>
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
    const bool woken = waiting_.await(
        {until}, [this](const futex_word& word, std::uint32_t expected, deadline end) {
          return Libc::sleep(word, expected, end, *this);
        });
    if (const int error = relock()) return error;
    return woken ? 0 : ETIMEDOUT;
  }

  void cancel() noexcept {
    waiting_.abandon();
    relock();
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
    return Libc::unlock(mutex_);
  }

  int relock_either_kind() noexcept {
    if (mutex_is_ours_) {
      posix_mutex(mutex_).lock_after_wait(waiting_.owed_wake());
      return 0;
    }
    const int error = Libc::lock(mutex_);
    if (stays_user_ && (error == 0 || error == EOWNERDEAD)) --mutex_->__data.__nusers;
    return error;
  }

  pthread_mutex_t* const mutex_;
  const bool mutex_is_ours_;
  bool stays_user_ = false;
  condition_wait waiting_;
};

inline bool wake_when_mutex_is_free(wait_node& node) noexcept {
  auto* mutex = static_cast<pthread_mutex_t*>(node.lock.load(std::memory_order_relaxed));
  return mutex != nullptr && node.has_sleeping_thread() && posix_mutex(mutex).is_held_by_caller() &&
         wake_at_release(node, posix_mutex(mutex).word());
}

}  // namespace spinpark::detail
