// The public face of every classic spin lock: ownership, misuse checks and annotations.
//
// An Algorithm has try_acquire(), acquire(), release() and is_locked(), and for a timed lock
// acquire_by(deadline). release() must not touch the lock after the step that frees it.
#pragma once

#include <chrono>
#include <cstdint>

#include <spinpark/detail/deadline.hpp>
#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/tracing/annotations.hpp>
#include <spinpark/detail/waiter.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

struct access;

template <class Algorithm>
class SPINPARK_CAPABILITY("mutex") spin_lock : sanitizer_lifetime {
  static constexpr bool is_timed = requires(Algorithm core) { core.acquire_by(deadline{}); };

 public:
  constexpr spin_lock() noexcept { record_new_life(this); }
  spin_lock(const spin_lock&) = delete;
  spin_lock& operator=(const spin_lock&) = delete;

  void lock() noexcept SPINPARK_ACQUIRE() {
    abort_on_misuse([&] { return held_by_this_thread(); },
                    "lock of a spin lock that this thread already holds");
    take(/*may_fail=*/false, [&] {
      if (is_recording()) return acquire_recorded({});
      core_.acquire();
      return true;
    });
  }

  bool try_lock() noexcept SPINPARK_TRY_ACQUIRE(true) {
    return take(/*may_fail=*/true, [&] { return core_.try_acquire(); });
  }

  template <class Rep, class Period>
  requires is_timed bool try_lock_for(const std::chrono::duration<Rep, Period>& delay)
      SPINPARK_TRY_ACQUIRE(true) {
    return try_lock() || take_by(deadline_after(delay));
  }

  template <class Clock, class Duration>
  requires is_timed bool try_lock_until(const std::chrono::time_point<Clock, Duration>& when)
      SPINPARK_TRY_ACQUIRE(true) {
    return try_lock() || attempt_until(when, [&](deadline until) { return take_by(until); });
  }

  void unlock() noexcept SPINPARK_RELEASE() {
    abort_on_misuse([&] { return !held_by_this_thread(); },
                    "unlock of a spin lock that this thread does not hold");
    annotated_release(this, hold::exclusive, [&] {
      owner_.store(0, std::memory_order_relaxed);
      core_.release();
    });
  }

  // A snapshot, which orders nothing. A lock on its way to a waiter counts as locked.
  [[nodiscard]] bool is_locked() const noexcept { return core_.is_locked(); }

  // Exact, since only the caller stores its own id, and clears it before it releases.
  [[nodiscard]] bool held_by_this_thread() const noexcept {
    return owner_.load(std::memory_order_relaxed) == waiter::current().id();
  }

 private:
  friend struct access;

  template <class Acquire>
  bool take(bool may_fail, Acquire acquire) noexcept {
    const std::uintptr_t self = waiter::current().id();  // Found outside the critical section.
    return annotated_acquire(this, hold::exclusive, may_fail, [&] {
      if (!acquire()) return false;
      owner_.store(self, std::memory_order_relaxed);
      return true;
    });
  }

  bool take_by(deadline until) noexcept {
    return take(/*may_fail=*/true,
                [&] { return is_recording() ? acquire_recorded(until) : core_.acquire_by(until); });
  }

  [[gnu::noinline]] bool acquire_recorded(deadline until) noexcept {
    if (core_.try_acquire()) return true;
    recorded_wait recorded;
    recorded.begin({this, nullptr, lock_kind::spin_lock}, now(), !until.is_never());
    bool taken = true;
    if constexpr (is_timed) {
      taken = core_.acquire_by(until);
    } else {
      core_.acquire();
    }
    recorded.end(taken);
    return taken;
  }

  Algorithm core_;
  atomic<std::uintptr_t> owner_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
