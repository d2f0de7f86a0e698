// Waits for the objects that stay glibc's. We only look at their fields, to see whether a call is
// likely to block: a wrong answer loses a wait to the sampler, or adds one of no length.
#pragma once

#include <pthread.h>
#include <semaphore.h>

#include "holds.hpp"
#include "waits.hpp"

extern "C" void _pthread_cleanup_push(_pthread_cleanup_buffer* buffer, void (*handler)(void*),
                                      void* argument);
extern "C" void _pthread_cleanup_pop(_pthread_cleanup_buffer* buffer, int execute);

namespace spinpark::detail::profile {

inline bool seems_taken(const pthread_mutex_t* mutex) noexcept {
  constexpr int below_priority_ceiling = 0x7ffff;
  const pid_t owner = load(mutex->__data.__owner);
  return ((load(mutex->__data.__lock) & below_priority_ceiling) != 0 || owner != 0) &&
         !(own_record != nullptr && owner == own_record->tid &&
           (load(mutex->__data.__kind) & 3) == PTHREAD_MUTEX_RECURSIVE);
}

inline bool seems_taken(const pthread_rwlock_t* lock) noexcept {
  constexpr unsigned has_writer = 2;
  constexpr unsigned reader_shift = 3;
  const unsigned state = load(lock->__data.__readers);
  return (state & has_writer) != 0 || (state >> reader_shift != 0 && !is_held_shared(lock));
}

inline bool seems_taken(const sem_t* semaphore) noexcept {
  return load(*reinterpret_cast<const std::uint32_t*>(semaphore)) == 0;
}

inline wait_subject subject_of(const pthread_mutex_t* mutex) noexcept {
  return {mutex, nullptr, detail::lock_kind::mutex};
}

// The hold was listed before the attempt.
inline wait_subject subject_of(const pthread_rwlock_t* lock) noexcept {
  return {lock, nullptr, detail::lock_kind::rwlock,
          is_held_shared(lock) ? detail::lock_mode::shared : detail::lock_mode::exclusive};
}

inline wait_subject subject_of(const sem_t* semaphore) noexcept {
  return {semaphore, nullptr, detail::lock_kind::semaphore};
}

inline bool is_private_semaphore(const wait_subject& subject) noexcept {
  constexpr std::size_t shared_word = 2;
  return subject.kind == detail::lock_kind::semaphore &&
         load(static_cast<const std::uint32_t*>(subject.lock)[shared_word]) == 0;
}

// Ends too if the thread is cancelled, or a signal handler jumps out: no destructor would run.
class forwarded_wait {
 public:
  forwarded_wait(const wait_subject& subject, bool is_timed) noexcept
      : note_{subject, now(), 0, is_timed, false, {}} {
    begin_forwarded_wait(note_, !is_private_semaphore(subject));
    _pthread_cleanup_push(
        &cleanup_, [](void* note) { end_wait(*static_cast<wait_note*>(note), false, 0); }, &note_);
  }
  forwarded_wait(const forwarded_wait&) = delete;
  forwarded_wait& operator=(const forwarded_wait&) = delete;

  // Returns `result`, which is the call's.
  int end(int result) noexcept {
    _pthread_cleanup_pop(&cleanup_, 0);
    end_wait(note_, result == 0 || result == EOWNERDEAD, 0);
    return result;
  }

 private:
  wait_note note_;
  _pthread_cleanup_buffer cleanup_{};
};

}  // namespace spinpark::detail::profile
