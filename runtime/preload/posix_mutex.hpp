// A pthread_mutex_t on our engine. glibc's fields keep their meaning; the queue lives in __list,
// which only robust mutexes use.
#pragma once

#include <pthread.h>
#include <cerrno>
#include <cstring>
#include <limits>

#include <spinpark/detail/cache_line.hpp>
#include <spinpark/detail/mutex/claim.hpp>
#include <spinpark/detail/queue/acquire.hpp>

#include "libc_check.hpp"
#include "settings.hpp"

namespace spinpark::detail {

// In a packed structure an object may have only the alignment that glibc's 32-bit atomics need.
// Our 64-bit ones would be torn, slow or fatal there, so it is left to glibc.
inline bool is_aligned_for_us(const void* object) noexcept {
  return reinterpret_cast<std::uintptr_t>(object) % alignof(std::uint64_t) == 0;
}

// In a process with one thread, glibc takes a mutex with a plain store in pthread_mutex_lock()
// only, and not if it is adaptive. Programs get away with the other forms on a private mutex that
// lies in shared memory, so those stay atomic here too.
enum class lock_form { blocking, timed, trying };

class posix_mutex {
 public:
  static constexpr int type_mask = 3;
  static constexpr int never_elided = 512;  // Set by an explicit PTHREAD_MUTEX_NORMAL.

  explicit posix_mutex(pthread_mutex_t* mutex) noexcept : fields_(mutex->__data) {}

  // Any other bit means robust, priority-aware, process-shared, elided or destroyed.
  static bool is_our_kind(int kind) noexcept { return (kind & ~(type_mask | never_elided)) == 0; }
  [[nodiscard]] bool is_ours() const noexcept {
    return libc_matches() && is_our_kind(kind()) && is_aligned_for_us(&fields_);
  }

  // The attributes are one int: the kind, with high bits set for whatever is not ours. Of those,
  // process-sharing alone needs nothing of glibc to be set up.
  static bool can_initialize(int attributes) noexcept {
    return is_our_kind(attributes & ~shared_in_attributes);
  }

  void initialize(int attributes) noexcept {
    std::memset(&fields_, 0, sizeof(pthread_mutex_t));
    // The attributes' sign bit is copied to `shared_in_kind`, with no branch.
    fields_.__kind = (attributes & ~shared_in_attributes) | (attributes >> 31 & shared_in_kind);
  }

  // Of one of our types that do not care who holds it.
  [[nodiscard]] bool is_plain() const noexcept {
    const int type = kind() & ~never_elided;
    return type == PTHREAD_MUTEX_NORMAL || type == PTHREAD_MUTEX_ADAPTIVE_NP;
  }

  [[nodiscard]] bool is_held_by_caller() const noexcept { return owner() == this_thread_id(); }

  [[nodiscard]] bool caller_may_unlock() const noexcept {
    if (is_plain()) return true;
    return is_held_by_caller() && (is_recursive() || !is_free());
  }

  [[nodiscard]] futex_word& word() const noexcept {
    return reinterpret_cast<futex_word&>(fields_.__lock);
  }

  [[nodiscard]] wait_subject subject() const noexcept {
    return {&fields_, &queue().flags,
            is_recursive() ? lock_kind::recursive_mutex : lock_kind::mutex};
  }

  // Settles what needs no wait, or else returns `forward()` for a kind that is glibc's, or
  // `otherwise()`. Every call is a tail call, so an entry point needs no stack frame.
  template <lock_form Form, class Forward, class Otherwise>
  [[gnu::always_inline]] int fast_lock(Forward forward, Otherwise otherwise) noexcept {
    if (Form != lock_form::trying) prefetch_for_write(&word());
    const int type = kind() & ~never_elided;
    if (!is_our_kind(type)) [[unlikely]] {
      return forward();
    }
    const std::ptrdiff_t offset = settings.fast_path_offset.load(std::memory_order_relaxed);
    if (offset == 0) [[unlikely]] {
      return otherwise();
    }
    if (type == PTHREAD_MUTEX_NORMAL) [[likely]] {
      return take_first_hold<Form>(offset, PTHREAD_MUTEX_NORMAL, otherwise);
    }
    if (type == PTHREAD_MUTEX_RECURSIVE) [[likely]] {
      if (owner() == thread_id_at(offset)) [[likely]] {
        return lock_again();
      }
      return take_first_hold<Form>(offset, PTHREAD_MUTEX_RECURSIVE, otherwise);
    }
    return take_first_hold<Form>(offset, type, otherwise);
  }

  // The first case of fast_lock() alone, for a caller that has few registers to spare.
  [[gnu::always_inline]] bool lock_if_normal_and_free() noexcept {
    const std::ptrdiff_t offset = settings.fast_path_offset.load(std::memory_order_relaxed);
    return offset != 0 && (kind() & ~never_elided) == PTHREAD_MUTEX_NORMAL &&
           take_first_hold<lock_form::blocking>(offset, PTHREAD_MUTEX_NORMAL,
                                                [] { return EBUSY; }) == 0;
  }

  template <class Forward, class Otherwise>
  [[gnu::always_inline]] int fast_unlock(Forward forward, Otherwise otherwise) noexcept {
    const int type = kind() & ~never_elided;
    if (!is_our_kind(type)) [[unlikely]] {
      return forward();
    }
    const std::ptrdiff_t offset = settings.fast_path_offset.load(std::memory_order_relaxed);
    if (offset == 0) [[unlikely]] {
      return otherwise();
    }
    if (type == PTHREAD_MUTEX_NORMAL) [[likely]] {
      return unlock_plain();
    }
    if (type == PTHREAD_MUTEX_RECURSIVE) [[likely]] {
      if (owner() != thread_id_at(offset)) [[unlikely]] {
        return EPERM;
      }
      if (--fields_.__count != 0) [[likely]] {
        return 0;
      }
      return unlock_plain();
    }
    if (type == PTHREAD_MUTEX_ERRORCHECK && (owner() != thread_id_at(offset) || is_free()))
        [[unlikely]] {
      return EPERM;
    }
    return unlock_plain();
  }

  // With one thread in the process, only another process can release it, and that must not find
  // our queue.
  [[nodiscard]] bool may_be_held_by_another_process() const noexcept {
    return is_single_threaded() && !is_held_by_caller();
  }

  // `when` is null for no deadline.
  int lock(const timespec* when = nullptr, clockid_t clock = CLOCK_REALTIME) noexcept {
    if (!is_plain() && is_held_by_caller()) return is_recursive() ? lock_again() : EDEADLK;
    mutex_claim wanted(word(), /*tagged=*/false);
    // As in glibc, a bad deadline is an error only if the caller would have to wait.
    const bool is_invalid = when != nullptr && when->tv_sec >= 0 && !deadline::is_valid(*when);
    const deadline until = when != nullptr && !is_invalid ? deadline::at(*when, clock) : deadline{};
    // A free mutex never times out, whoever is queued for it.
    if (!(!is_invalid && acquire(wanted, until)) && !wanted.try_take()) {
      return is_invalid ? EINVAL : ETIMEDOUT;
    }
    record_first_hold();
    ++fields_.__nusers;
    return 0;
  }

  int try_lock() noexcept {
    if (is_recursive() && is_held_by_caller()) return lock_again();
    if (!mutex_claim(word(), /*tagged=*/false).try_take()) return EBUSY;
    record_first_hold();
    ++fields_.__nusers;
    return 0;
  }

  int unlock() noexcept {
    if (!caller_may_unlock()) return EPERM;
    return !is_recursive() || --fields_.__count == 0 ? unlock_plain() : 0;
  }

  // A condition waiter stays a user, so that destroying the mutex fails. As in glibc, it gives up
  // one level of a recursive hold, not all.
  void unlock_for_wait() noexcept {
    if (!is_recursive() || --fields_.__count == 0) release();
  }

  void lock_after_wait(std::uint32_t owed) noexcept {
    prefetch_for_write(&word());
    if (is_recursive() && is_held_by_caller()) {
      ++fields_.__count;
      return;
    }
    mutex_claim wanted(word(), /*tagged=*/false, owed);
    acquire(wanted, {});
    record_first_hold();
  }

  // For a mutex of any kind.
  bool destroy_if_unused() noexcept {
    if (fields_.__nusers != 0) [[unlikely]] {
      return false;
    }
    __atomic_store_n(&fields_.__kind, -1, __ATOMIC_RELAXED);
    return true;
  }

 private:
  static constexpr int shared_in_attributes = std::numeric_limits<int>::min();
  static constexpr int shared_in_kind = 128;

  [[nodiscard]] int kind() const noexcept {
    return __atomic_load_n(&fields_.__kind, __ATOMIC_RELAXED);
  }
  [[nodiscard]] bool is_recursive() const noexcept {
    return (kind() & type_mask) == PTHREAD_MUTEX_RECURSIVE;
  }

  [[nodiscard]] pid_t owner() const noexcept {
    return __atomic_load_n(&fields_.__owner, __ATOMIC_RELAXED);
  }
  [[nodiscard]] bool is_free() const noexcept {
    return word().load(std::memory_order_relaxed) == 0;
  }

  [[nodiscard]] wait_queue& queue() const noexcept {
    static_assert(sizeof(wait_queue) <= sizeof fields_.__list);
    return reinterpret_cast<wait_queue&>(fields_.__list);
  }

  template <lock_form Form, class Otherwise>
  [[gnu::always_inline]] int take_first_hold(std::ptrdiff_t offset, int type,
                                             Otherwise otherwise) noexcept {
    if constexpr (Form == lock_form::trying) {
      // The owner is asked first: on Intel processors, a load of the word straight after an atomic
      // on it is slow. A try is no queue, so it ignores a reserved turn.
      if ((owner() != 0 && !is_free()) || !take_mutex_word_atomically(word(), mutex_held))
        return EBUSY;
    } else {
      const bool may_store = Form == lock_form::blocking && type != PTHREAD_MUTEX_ADAPTIVE_NP;
      if (!queue().admits_newcomer(fairness::bounded) ||
          !(may_store ? take_mutex_word(word(), mutex_held)
                      : take_mutex_word_atomically(word(), mutex_held))) [[unlikely]] {
        return otherwise();
      }
    }
    if (type == PTHREAD_MUTEX_RECURSIVE) fields_.__count = 1;
    record_owner(thread_id_at(offset));
    ++fields_.__nusers;
    return 0;
  }

  bool acquire(mutex_claim& wanted, deadline until) noexcept {
    const fairness order = lock_order();
    return (queue().admits_newcomer(order) && wanted.try_take()) ||
           lock_contended(queue(), wanted, order, {until}, subject());
  }

  [[gnu::always_inline]] void record_owner(pid_t owner) noexcept {
    __atomic_store_n(&fields_.__owner, owner, __ATOMIC_RELAXED);
    queue().acquisitions.advance();
  }

  void record_first_hold() noexcept {
    if (is_recursive()) fields_.__count = 1;
    record_owner(this_thread_id());
  }

  [[gnu::always_inline]] int lock_again() noexcept {
    if (fields_.__count + 1 == 0) [[unlikely]] {
      return EAGAIN;
    }
    ++fields_.__count;
    return 0;
  }

  [[gnu::always_inline]] int unlock_plain() noexcept {
    --fields_.__nusers;
    release();
    return 0;
  }

  [[gnu::always_inline]] void release() noexcept {
    __atomic_store_n(&fields_.__owner, 0, __ATOMIC_RELAXED);
    release_mutex_word(word());
  }

  __pthread_mutex_s& fields_;
};

}  // namespace spinpark::detail
