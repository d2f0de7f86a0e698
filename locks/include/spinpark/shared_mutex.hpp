#pragma once

#include <spinpark/version.hpp>

#include <chrono>
#include <mutex>
#include <shared_mutex>
#include <stop_token>

#include <spinpark/detail/mutex/core.hpp>
#include <spinpark/detail/shared/core.hpp>
#include <spinpark/detail/stop_request.hpp>

namespace spinpark::inline SPINPARK_ABI {

#if !defined(SPINPARK_DETAIL_DEFINES)
namespace detail {
extern template bool shared_core<>::wait_to_write(const wait_limit*) noexcept;
extern template bool shared_core<>::wait_to_share(shared_request, const wait_limit*) noexcept;
}  // namespace detail
#endif

// In place of std::shared_mutex. Neither readers nor writers starve, so a reader that locks again
// may wait for a writer that waits for it.
//
// One thread at a time may have the upgrade hold: a shared hold that can become exclusive.
class SPINPARK_CAPABILITY("shared_mutex") shared_mutex {
 public:
  constexpr shared_mutex() noexcept = default;
  shared_mutex(const shared_mutex&) = delete;
  shared_mutex& operator=(const shared_mutex&) = delete;

  void lock() noexcept SPINPARK_ACQUIRE() { core_.lock(); }
  bool try_lock() noexcept SPINPARK_TRY_ACQUIRE(true) { return core_.try_lock(); }
  void unlock() noexcept SPINPARK_RELEASE() { core_.unlock(); }

  void lock_shared() noexcept SPINPARK_ACQUIRE_SHARED() { core_.lock_shared(); }
  bool try_lock_shared() noexcept SPINPARK_TRY_ACQUIRE_SHARED(true) {
    return core_.try_lock_shared();
  }
  void unlock_shared() noexcept SPINPARK_RELEASE_SHARED() { core_.unlock_shared(); }

  void lock_upgrade() noexcept SPINPARK_ACQUIRE_SHARED() { core_.lock_upgrade(); }
  bool try_lock_upgrade() noexcept SPINPARK_TRY_ACQUIRE_SHARED(true) {
    return core_.try_lock_upgrade();
  }
  void unlock_upgrade() noexcept SPINPARK_RELEASE_SHARED() { core_.unlock_upgrade(); }

  // No writer gets in during a conversion, and one that fails keeps the hold that it had. Clang's
  // analysis cannot express a conversion that may fail.

  void unlock_upgrade_and_lock() noexcept SPINPARK_RELEASE_SHARED()
      SPINPARK_ACQUIRE() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    core_.upgrade();
  }
  bool try_unlock_upgrade_and_lock() noexcept { return core_.try_upgrade(); }
  bool try_unlock_shared_and_lock_upgrade() noexcept SPINPARK_REQUIRES_SHARED(this) {
    return core_.try_shared_to_upgradable();
  }
  bool try_unlock_shared_and_lock() noexcept {
    if (!core_.try_shared_to_upgradable()) return false;
    if (core_.try_upgrade()) return true;
    core_.upgradable_to_shared();
    return false;
  }

  void unlock_and_lock_shared() noexcept SPINPARK_RELEASE()
      SPINPARK_ACQUIRE_SHARED() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    core_.downgrade(detail::to_read);
  }
  void unlock_and_lock_upgrade() noexcept SPINPARK_RELEASE()
      SPINPARK_ACQUIRE_SHARED() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    core_.downgrade(detail::to_read_upgradably);
  }
  void unlock_upgrade_and_lock_shared() noexcept SPINPARK_REQUIRES_SHARED(this) {
    core_.upgradable_to_shared();
  }

 private:
  friend struct detail::access;
  friend class shared_timed_mutex;

  detail::shared_core<> core_;
};

// In place of std::shared_timed_mutex. A wait also fails once a stop is requested of its token.
class SPINPARK_CAPABILITY("shared_mutex") shared_timed_mutex : public shared_mutex {
 public:
  constexpr shared_timed_mutex() noexcept = default;

  using shared_mutex::lock;
  using shared_mutex::lock_shared;
  using shared_mutex::lock_upgrade;
  using shared_mutex::unlock_upgrade_and_lock;

  [[nodiscard]] bool lock(const std::stop_token& stop) SPINPARK_TRY_ACQUIRE(true) {
    return attempt(&core::lock, never, stop);
  }
  [[nodiscard]] bool lock_shared(const std::stop_token& stop) SPINPARK_TRY_ACQUIRE_SHARED(true) {
    return attempt(&core::lock_shared, never, stop);
  }
  [[nodiscard]] bool lock_upgrade(const std::stop_token& stop) SPINPARK_TRY_ACQUIRE_SHARED(true) {
    return attempt(&core::lock_upgrade, never, stop);
  }
  [[nodiscard]] bool unlock_upgrade_and_lock(const std::stop_token& stop) {
    return attempt(&core::upgrade, never, stop);
  }

  template <class Rep, class Period, class Stop = detail::no_stop>
  bool try_lock_for(const std::chrono::duration<Rep, Period>& delay, const Stop& stop = {})
      SPINPARK_TRY_ACQUIRE(true) {
    return attempt(&core::lock, detail::steady_time_after(delay), stop);
  }
  template <class Clock, class Duration, class Stop = detail::no_stop>
  bool try_lock_until(const std::chrono::time_point<Clock, Duration>& when, const Stop& stop = {})
      SPINPARK_TRY_ACQUIRE(true) {
    return attempt(&core::lock, when, stop);
  }

  template <class Rep, class Period, class Stop = detail::no_stop>
  bool try_lock_shared_for(const std::chrono::duration<Rep, Period>& delay, const Stop& stop = {})
      SPINPARK_TRY_ACQUIRE_SHARED(true) {
    return attempt(&core::lock_shared, detail::steady_time_after(delay), stop);
  }
  template <class Clock, class Duration, class Stop = detail::no_stop>
  bool try_lock_shared_until(const std::chrono::time_point<Clock, Duration>& when,
                             const Stop& stop = {}) SPINPARK_TRY_ACQUIRE_SHARED(true) {
    return attempt(&core::lock_shared, when, stop);
  }

  template <class Rep, class Period, class Stop = detail::no_stop>
  bool try_lock_upgrade_for(const std::chrono::duration<Rep, Period>& delay, const Stop& stop = {})
      SPINPARK_TRY_ACQUIRE_SHARED(true) {
    return attempt(&core::lock_upgrade, detail::steady_time_after(delay), stop);
  }
  template <class Clock, class Duration, class Stop = detail::no_stop>
  bool try_lock_upgrade_until(const std::chrono::time_point<Clock, Duration>& when,
                              const Stop& stop = {}) SPINPARK_TRY_ACQUIRE_SHARED(true) {
    return attempt(&core::lock_upgrade, when, stop);
  }

  template <class Rep, class Period, class Stop = detail::no_stop>
  bool try_unlock_upgrade_and_lock_for(const std::chrono::duration<Rep, Period>& delay,
                                       const Stop& stop = {}) {
    return attempt(&core::upgrade, detail::steady_time_after(delay), stop);
  }
  template <class Clock, class Duration, class Stop = detail::no_stop>
  bool try_unlock_upgrade_and_lock_until(const std::chrono::time_point<Clock, Duration>& when,
                                         const Stop& stop = {}) {
    return attempt(&core::upgrade, when, stop);
  }

 private:
  using core = detail::shared_core<>;

  static constexpr auto never = std::chrono::steady_clock::time_point::max();

  template <class Clock, class Duration, class Stop>
  bool attempt(bool (core::*acquire)(const detail::wait_limit*) noexcept,
               const std::chrono::time_point<Clock, Duration>& when, const Stop& stop) {
    return detail::wait_unless_stopped(
        stop, when, [&] { core_.stir(); },
        [&](const detail::wait_limit& limit) { return (core_.*acquire)(&limit); });
  }
};

static_assert(sizeof(shared_mutex) == 32 && sizeof(shared_timed_mutex) == 32);

// Has the upgrade hold for a scope, and can exchange it for the exclusive hold and back.
template <class Mutex>
class SPINPARK_SCOPED_CAPABILITY upgrade_guard {
 public:
  [[nodiscard]] explicit upgrade_guard(Mutex& mutex) SPINPARK_ACQUIRE_SHARED(mutex)
      : mutex_(mutex) {
    mutex_.lock_upgrade();
  }
  [[nodiscard]] upgrade_guard(Mutex& mutex, std::adopt_lock_t /*held*/)
      SPINPARK_REQUIRES_SHARED(mutex)
      : mutex_(mutex) {}
  upgrade_guard(const upgrade_guard&) = delete;
  upgrade_guard& operator=(const upgrade_guard&) = delete;

  ~upgrade_guard() SPINPARK_RELEASE() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    if (is_exclusive_) {
      mutex_.unlock();
    } else {
      mutex_.unlock_upgrade();
    }
  }

  // Each does nothing if the guard has that hold already.
  void upgrade() SPINPARK_RELEASE() SPINPARK_ACQUIRE() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    if (!is_exclusive_) mutex_.unlock_upgrade_and_lock();
    is_exclusive_ = true;
  }
  void downgrade() SPINPARK_RELEASE() SPINPARK_ACQUIRE_SHARED() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    if (is_exclusive_) mutex_.unlock_and_lock_upgrade();
    is_exclusive_ = false;
  }

  [[nodiscard]] bool is_exclusive() const noexcept { return is_exclusive_; }

 private:
  Mutex& mutex_;
  bool is_exclusive_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI
