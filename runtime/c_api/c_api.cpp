// The C API: each object is one of the engine's cores, at the start of the caller's storage.
#include <spinpark/spinpark.h>

// The linker keeps one copy of each inline function. A program's own copy of the engine may be
// instrumented, or need the C++ runtime, so the library's copy goes by another name.
#define spinpark spinpark_c

#include <cerrno>
#include <new>
#include <optional>

#include <spinpark/condition_variable.hpp>
#include <spinpark/detail/shared/core.hpp>
#include <spinpark/detail/synchronizer/state_word.hpp>

#include "sanitizer_hooks.hpp"

using namespace spinpark;
using namespace spinpark::detail;

namespace {

constexpr fairness order = fairness::bounded;

class semaphore_core {
 public:
  bool try_take() noexcept { return count_.try_take(one_fewer); }

  bool take_within(const wait_limit& limit) noexcept {
    if (queue_.admits_newcomer(order) && try_take()) return true;
    state_claim wanted(count_, one_fewer, /*is_shared=*/true);
    return lock_contended(queue_, wanted, order, limit,
                          {this, &queue_.flags, lock_kind::semaphore, lock_mode::shared}) ||
           try_take();
  }

  bool post() noexcept {
    return count_.release([](state_type count) {
      return count < SPINPARK_SEM_VALUE_MAX ? release_step{count + 1} : release_step{count, false};
    });
  }

  [[nodiscard]] state_type count() const noexcept { return count_.state(); }
  [[nodiscard]] bool has_waiters() const noexcept { return queue_.length() != 0; }

 private:
  static constexpr auto one_fewer = [](state_type count) {
    return count > 0 ? acquire_step(count - 1) : std::nullopt;
  };

  state_word count_;  // First, where SPINPARK_SEM_INITIALIZER puts the count.
  wait_queue queue_;
};

template <class Core, class Storage>
Core& stored_in(Storage* storage) noexcept {
  static_assert(sizeof(Core) <= sizeof(Storage));
  static_assert(alignof(Core) <= alignof(Storage));
  return *std::launder(reinterpret_cast<Core*>(storage));
}

auto& core(spinpark_mutex_t* mutex) noexcept { return stored_in<mutex_core>(mutex); }
auto& core(spinpark_rwlock_t* lock) noexcept { return stored_in<shared_core<>>(lock); }
auto& core(spinpark_cond_t* condition) noexcept { return stored_in<condition_variable>(condition); }
auto& core(spinpark_sem_t* semaphore) noexcept { return stored_in<semaphore_core>(semaphore); }

// Returns `wait(limit)`, if the caller's deadline is one that the kernel can wait for.
template <class Wait>
int with_deadline(clockid_t clock, const timespec* when, Wait wait) noexcept {
  if (clock != CLOCK_MONOTONIC && clock != CLOCK_REALTIME) return EINVAL;
  if (when == nullptr || !deadline::is_valid(*when)) return EINVAL;
  return wait(wait_limit{deadline::at(*when, clock)});
}

// Returns `error` if `take()`, which may fail, does.
template <class Take>
int attempt(void* lock, unsigned mode, int error, Take take) noexcept {
  return sanitizer::acquire(lock, mode | sanitizer::may_fail, take) ? 0 : error;
}

int wait_for_signal(spinpark_cond_t* condition, spinpark_mutex_t* mutex,
                    const wait_limit& limit) noexcept {
  if (!core(mutex).is_held_by_caller_or_fiber()) return EPERM;
  condition_wait waiting(detail::access::core(core(condition)), &core(mutex));
  sanitizer::release(mutex, sanitizer::write_lock, [&] { core(mutex).unlock(); });
  const bool woken = waiting.await(limit);
  sanitizer::acquire(mutex, sanitizer::write_lock, [&] {
    core(mutex).relock(order, waiting.owed_wake());
    return true;
  });
  return woken ? 0 : ETIMEDOUT;
}

int finish_wait(spinpark_sem_t* semaphore, bool taken, int error) noexcept {
  if (!taken) return error;
  sanitizer::after_wait(semaphore);
  return 0;
}

}  // namespace

// ---- Mutex

int spinpark_mutex_init(spinpark_mutex_t* mutex) {
  *mutex = SPINPARK_MUTEX_INITIALIZER;
  record_new_life(mutex);
  return 0;
}

int spinpark_mutex_destroy(spinpark_mutex_t* mutex) {
  if (spinpark_mutex_trylock(mutex) != 0) return EBUSY;
  spinpark_mutex_unlock(mutex);
  sanitizer::forget(mutex);
  return 0;
}

int spinpark_mutex_lock(spinpark_mutex_t* mutex) {
  sanitizer::acquire(mutex, sanitizer::write_lock, [&] {
    core(mutex).lock(order);
    return true;
  });
  return 0;
}

int spinpark_mutex_trylock(spinpark_mutex_t* mutex) {
  return attempt(mutex, sanitizer::write_lock, EBUSY, [&] { return core(mutex).try_lock(order); });
}

int spinpark_mutex_timedlock(spinpark_mutex_t* mutex, clockid_t clock, const timespec* when) {
  return with_deadline(clock, when, [&](const wait_limit& limit) {
    return attempt(mutex, sanitizer::write_lock, ETIMEDOUT,
                   [&] { return core(mutex).lock_within(order, limit); });
  });
}

int spinpark_mutex_unlock(spinpark_mutex_t* mutex) {
  if (!core(mutex).is_held_by_caller_or_fiber()) return EPERM;
  sanitizer::release(mutex, sanitizer::write_lock, [&] { core(mutex).unlock(); });
  return 0;
}

// ---- Reader-writer lock

int spinpark_rwlock_init(spinpark_rwlock_t* lock) {
  *lock = SPINPARK_RWLOCK_INITIALIZER;
  record_new_life(lock);
  return 0;
}

int spinpark_rwlock_destroy(spinpark_rwlock_t* lock) {
  if (spinpark_rwlock_trywrlock(lock) != 0) return EBUSY;
  spinpark_rwlock_unlock(lock);
  sanitizer::forget(lock);
  return 0;
}

int spinpark_rwlock_rdlock(spinpark_rwlock_t* lock) {
  sanitizer::acquire(lock, sanitizer::read_lock, [&] { return core(lock).lock_shared(); });
  return 0;
}

int spinpark_rwlock_tryrdlock(spinpark_rwlock_t* lock) {
  return attempt(lock, sanitizer::read_lock, EBUSY, [&] { return core(lock).try_lock_shared(); });
}

int spinpark_rwlock_timedrdlock(spinpark_rwlock_t* lock, clockid_t clock, const timespec* when) {
  return with_deadline(clock, when, [&](const wait_limit& limit) {
    return attempt(lock, sanitizer::read_lock, ETIMEDOUT,
                   [&] { return core(lock).lock_shared(&limit); });
  });
}

int spinpark_rwlock_wrlock(spinpark_rwlock_t* lock) {
  sanitizer::acquire(lock, sanitizer::write_lock, [&] { return core(lock).lock(); });
  return 0;
}

int spinpark_rwlock_trywrlock(spinpark_rwlock_t* lock) {
  return attempt(lock, sanitizer::write_lock, EBUSY, [&] { return core(lock).try_lock(); });
}

int spinpark_rwlock_timedwrlock(spinpark_rwlock_t* lock, clockid_t clock, const timespec* when) {
  return with_deadline(clock, when, [&](const wait_limit& limit) {
    return attempt(lock, sanitizer::write_lock, ETIMEDOUT, [&] { return core(lock).lock(&limit); });
  });
}

// Nobody upgrades through this API, so the writer bit is never set while there are readers.
int spinpark_rwlock_unlock(spinpark_rwlock_t* lock) {
  if (core(lock).state().has(shared_bit::writer)) {
    sanitizer::release(lock, sanitizer::write_lock, [&] { core(lock).unlock(); });
  } else if (core(lock).state().has(shared_bit::any_reader)) {
    sanitizer::release(lock, sanitizer::read_lock, [&] { core(lock).unlock_shared(); });
  } else {
    return EPERM;
  }
  return 0;
}

// ---- Condition

int spinpark_cond_init(spinpark_cond_t* condition) {
  *condition = SPINPARK_COND_INITIALIZER;
  record_new_life(condition);
  return 0;
}

int spinpark_cond_destroy(spinpark_cond_t* condition) {
  detail::access::core(core(condition)).drain();
  return 0;
}

int spinpark_cond_wait(spinpark_cond_t* condition, spinpark_mutex_t* mutex) {
  return wait_for_signal(condition, mutex, {});
}

int spinpark_cond_timedwait(spinpark_cond_t* condition, spinpark_mutex_t* mutex, clockid_t clock,
                            const timespec* when) {
  return with_deadline(clock, when, [&](const wait_limit& limit) {
    return wait_for_signal(condition, mutex, limit);
  });
}

int spinpark_cond_signal(spinpark_cond_t* condition) {
  core(condition).notify_one();
  return 0;
}

int spinpark_cond_broadcast(spinpark_cond_t* condition) {
  core(condition).notify_all();
  return 0;
}

// ---- Semaphore

int spinpark_sem_init(spinpark_sem_t* semaphore, unsigned count) {
  if (count > SPINPARK_SEM_VALUE_MAX) return EINVAL;
  *semaphore = SPINPARK_SEM_INITIALIZER(count);
  record_new_life(semaphore);
  return 0;
}

int spinpark_sem_destroy(spinpark_sem_t* semaphore) {
  return core(semaphore).has_waiters() ? EBUSY : 0;
}

int spinpark_sem_wait(spinpark_sem_t* semaphore) {
  return finish_wait(semaphore, core(semaphore).take_within({}), ETIMEDOUT);
}

int spinpark_sem_trywait(spinpark_sem_t* semaphore) {
  return finish_wait(semaphore, core(semaphore).try_take(), EAGAIN);
}

int spinpark_sem_timedwait(spinpark_sem_t* semaphore, clockid_t clock, const timespec* when) {
  return with_deadline(clock, when, [&](const wait_limit& limit) {
    return finish_wait(semaphore, core(semaphore).take_within(limit), ETIMEDOUT);
  });
}

int spinpark_sem_post(spinpark_sem_t* semaphore) {
  sanitizer::before_post(semaphore);
  return core(semaphore).post() ? 0 : EOVERFLOW;
}

int spinpark_sem_getvalue(const spinpark_sem_t* semaphore, int* count) {
  *count = stored_in<const semaphore_core>(semaphore).count();
  return 0;
}

// ---- Profiling

int spinpark_set_name(const volatile void* lock, const char* name) {
  record_name(const_cast<const void*>(lock), nullptr, pthread_type::none, name);
  return 0;
}
