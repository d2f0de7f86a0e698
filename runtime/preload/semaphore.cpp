// sem_wait and its timed forms. A semaphore stays glibc's, and every call ends there: we only spin
// first, while it is empty and this thread's waits have been short. Nothing here writes to it.
#include <semaphore.h>
#include <cstdint>

#include <spinpark/detail/deadline.hpp>
#include <spinpark/detail/spinning.hpp>

#include "exports.hpp"
#include "forwarding.hpp"
#include "libc_check.hpp"
#include "recorded_calls.hpp"

namespace spinpark::detail {
namespace {

constinit recorded_blocking<next_function<int(sem_t*)>> next_sem_wait{"sem_wait"};
constinit recorded_blocking<next_function<int(sem_t*, const timespec*)>> next_sem_timedwait{
    "sem_timedwait"};
constinit recorded_blocking<next_function<int(sem_t*, clockid_t, const timespec*)>>
    next_sem_clockwait{"sem_clockwait"};

// These are glibc's private fields, but only hints: if they moved, we would spin at the wrong
// times.
std::uint32_t word_of(const sem_t* semaphore, std::size_t index) noexcept {
  return __atomic_load_n(reinterpret_cast<const std::uint32_t*>(semaphore) + index,
                         __ATOMIC_RELAXED);
}
bool is_empty(const sem_t* semaphore) noexcept { return word_of(semaphore, 0) == 0; }
bool is_process_shared(const sem_t* semaphore) noexcept { return word_of(semaphore, 2) != 0; }

// Cancellation unwinds through `wait`.
template <class Wait>
int spin_then_wait(const sem_t* semaphore, deadline until, Wait wait) {
  census::note_call();
  if (!may_spin() || !libc_has_matched() || is_process_shared(semaphore) || until.has_passed()) {
    return wait();
  }
  // By thread, because a semaphore may be freed as the wait ends, and many serve only one wait.
  event_history& history = own_history().new_events;
  const nanoseconds start = now();
  caller_priority priority(start);
  if (history.spins_pay() && priority.seems_ordinary()) {
    spin_for_event(start, /*has_company=*/false, priority,
                   [&] { return !is_empty(semaphore) || until.has_passed(); });
  }
  const bool spin_sufficed = !is_empty(semaphore);
  const int result = wait();
  history.record(result == 0 && (spin_sufficed || event_history::is_short(now() - start, 1)));
  return result;
}

// What glibc will refuse counts as past, so that it does so at once.
deadline semaphore_deadline(const timespec* when, clockid_t clock) noexcept {
  const bool is_valid = is_supported_clock(clock) && when != nullptr && deadline::is_valid(*when);
  return is_valid ? deadline::at(*when, clock) : deadline{0};
}

// These are apart, so that a wait on a semaphore that is not empty needs no stack frame.

[[gnu::noinline]] int wait_on_empty(sem_t* semaphore) {
  return spin_then_wait(semaphore, {}, [=] { return next_sem_wait.call_uncounted(semaphore); });
}

[[gnu::noinline]] int timed_wait_on_empty(sem_t* semaphore, const timespec* when) {
  return spin_then_wait(semaphore, semaphore_deadline(when, CLOCK_REALTIME),
                        [=] { return next_sem_timedwait.call_uncounted(semaphore, when); });
}

[[gnu::noinline]] int clock_wait_on_empty(sem_t* semaphore, clockid_t clock, const timespec* when) {
  return spin_then_wait(semaphore, semaphore_deadline(when, clock),
                        [=] { return next_sem_clockwait.call_uncounted(semaphore, clock, when); });
}

}  // namespace
}  // namespace spinpark::detail

using namespace spinpark::detail;

SPINPARK_ENTRY [[gnu::aligned(32)]] int spinpark_sem_wait(sem_t* semaphore) {
  if (is_empty(semaphore)) [[unlikely]] {
    return wait_on_empty(semaphore);
  }
  return next_sem_wait.call_uncounted(semaphore);
}

SPINPARK_ENTRY [[gnu::aligned(32)]] int spinpark_sem_timedwait(sem_t* semaphore,
                                                               const timespec* when) {
  if (is_empty(semaphore)) [[unlikely]] {
    return timed_wait_on_empty(semaphore, when);
  }
  return next_sem_timedwait.call_uncounted(semaphore, when);
}

SPINPARK_ENTRY [[gnu::aligned(32)]] int spinpark_sem_clockwait(sem_t* semaphore, clockid_t clock,
                                                               const timespec* when) {
  if (is_empty(semaphore)) [[unlikely]] {
    return clock_wait_on_empty(semaphore, clock, when);
  }
  return next_sem_clockwait.call_uncounted(semaphore, clock, when);
}

SPINPARK_EXPORT_MERGED(sem_wait, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(sem_timedwait, SPINPARK_FIRST_GLIBC);
SPINPARK_EXPORT_MERGED(sem_clockwait, "GLIBC_2.30");
