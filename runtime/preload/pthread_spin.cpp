// pthread_spin_*, on glibc's own values. The lock does not record whether it is process-shared, so
// the other side may be plain glibc, whose unlock is a store that wakes nobody. There is thus no
// queue and no wake: a waiter spins, then yields, then naps, and looks for itself.
#include <pthread.h>
#include <algorithm>
#include <cerrno>

#include <spinpark/detail/spinning.hpp>
#include <spinpark/detail/statistics.hpp>
#include <spinpark/detail/tracing/traced_wait.hpp>

#include "exports.hpp"
#include "forwarding.hpp"
#include "libc_check.hpp"
#include "recorded_calls.hpp"

namespace spinpark::detail {
namespace {

using spin_call = next_function<int(pthread_spinlock_t*)>;

constinit next_function<int(pthread_spinlock_t*, int)> next_spin_init{"pthread_spin_init"};
constinit spin_call next_spin_destroy{"pthread_spin_destroy"};
constinit spin_call next_spin_lock{"pthread_spin_lock"};
constinit spin_call next_spin_trylock{"pthread_spin_trylock"};
constinit spin_call next_spin_unlock{"pthread_spin_unlock"};

constexpr nanoseconds first_pause = 200;
constexpr nanoseconds longest_pause = 4 * microsecond;
constexpr nanoseconds end_of_spinning = 16 * microsecond;
constexpr nanoseconds end_of_yielding = 200 * microsecond;
// A nap is a fraction of the wait so far, which bounds what oversleeping adds to it.
constexpr int nap_fraction = 8;
constexpr nanoseconds longest_nap = 2 * millisecond;

atomic<int>& word(pthread_spinlock_t* lock) noexcept {
  return *reinterpret_cast<atomic<int>*>(const_cast<int*>(lock));
}

// Acquire: pairs with the store in pthread_spin_unlock(), ours or glibc's.
bool take(atomic<int>& lock) noexcept {
  return lock.exchange(spin_locked, std::memory_order_acquire) == spin_unlocked;
}

[[gnu::noinline]] int spin_lock_contended(atomic<int>& lock) noexcept {
  count(event::contended);
  traced_wait trace({&lock, nullptr, lock_kind::spin_lock}, /*is_timed=*/false);
  nanoseconds& time = trace.latest;
  const nanoseconds start = time;
  caller_priority priority(start);
  const bool spins = may_spin() && priority.seems_ordinary();
  nanoseconds pause = first_pause;
  bool has_napped = false;
  do {
    const nanoseconds waited = time - start;
    if (spins && waited < end_of_spinning) {
      time = pause_for(time, pause);
      pause = std::min(2 * pause, longest_pause);
    } else if (spins && waited < end_of_yielding && priority.level() == 0 &&
               process_yields.pays(time)) {
      time = timed_yield(time);
    } else {
      count(event::parked);
      has_napped = true;
      const futex_word never_woken{0};
      const nanoseconds nap = std::clamp(waited / nap_fraction, end_of_spinning, longest_nap);
      trace.park([&] { return futex_wait(never_woken, 0, time + nap); });
    }
  } while (lock.load(std::memory_order_relaxed) != spin_unlocked || !take(lock));
  if (!has_napped) count(event::spun);
  trace.end(/*taken=*/true);
  return 0;
}

}  // namespace
}  // namespace spinpark::detail

using namespace spinpark::detail;

SPINPARK_ENTRY int spinpark_pthread_spin_init(pthread_spinlock_t* lock, int sharing) {
  if (!libc_matches()) return next_spin_init(lock, sharing);
  word(lock).store(spin_unlocked, std::memory_order_relaxed);
  record_init(lock, pthread_type::none);
  return 0;
}

SPINPARK_ENTRY int spinpark_pthread_spin_destroy(pthread_spinlock_t* lock) {
  record_new_life(&word(lock));
  return libc_matches() ? 0 : next_spin_destroy(lock);
}

// The values being glibc's, these three can use its functions until libc has been checked.

SPINPARK_ENTRY [[gnu::aligned(32)]] int spinpark_pthread_spin_lock(pthread_spinlock_t* lock) {
  return recorded_lock(lock, lock_mode::exclusive, [=] {
    if (!libc_has_matched()) [[unlikely]] {
      return next_spin_lock(lock);
    }
    if (take(word(lock))) [[likely]] {
      return 0;
    }
    return spin_lock_contended(word(lock));
  });
}

SPINPARK_ENTRY int spinpark_pthread_spin_trylock(pthread_spinlock_t* lock) {
  return recorded_lock<attempt::may_fail>(lock, lock_mode::exclusive, [=] {
    if (!libc_has_matched()) [[unlikely]] {
      return next_spin_trylock(lock);
    }
    return take(word(lock)) ? 0 : EBUSY;
  });
}

SPINPARK_ENTRY int spinpark_pthread_spin_unlock(pthread_spinlock_t* lock) {
  return recorded_unlock(lock, [=] {
    if (!libc_has_matched()) [[unlikely]] {
      return next_spin_unlock(lock);
    }
    word(lock).store(spin_unlocked, std::memory_order_release);
    return 0;
  });
}

SPINPARK_EXPORT_MERGED(pthread_spin_init, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_spin_destroy, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_spin_lock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_spin_trylock, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(pthread_spin_unlock, SPINPARK_FIRST_GLIBC);
