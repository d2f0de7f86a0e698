#pragma once

#include <spinpark/version.hpp>

#include <mutex>

#include <spinpark/detail/mutex/core.hpp>
#include <spinpark/detail/mutex/timed_locking.hpp>

namespace spinpark::inline SPINPARK_ABI {

namespace detail {

template <fairness Order>
class SPINPARK_CAPABILITY("mutex") basic_mutex {
 public:
  constexpr basic_mutex() noexcept = default;
  basic_mutex(const basic_mutex&) = delete;
  basic_mutex& operator=(const basic_mutex&) = delete;

  void lock() noexcept SPINPARK_ACQUIRE() { core_.lock(Order); }
  bool try_lock() noexcept SPINPARK_TRY_ACQUIRE(true) { return core_.try_lock(Order); }
  void unlock() noexcept SPINPARK_RELEASE() { core_.unlock(); }

 protected:
  bool lock_within(const wait_limit& limit) noexcept { return core_.lock_within(Order, limit); }
  void stir() noexcept { core_.stir(); }

 private:
  friend struct access;

  mutex_core core_;
};

// Adds the timed and cancellable forms to a mutex that has the primitives for them.
template <class Mutex>
class SPINPARK_CAPABILITY("mutex") timed : public Mutex, public timed_locking<timed<Mutex>> {
 public:
  using Mutex::lock;
  using timed_locking<timed>::lock;

 private:
  friend timed_locking<timed>;
};

}  // namespace detail

// In place of std::mutex and std::timed_mutex. Newcomers may go first, but no waiter starves.
class SPINPARK_CAPABILITY("mutex") mutex : public detail::basic_mutex<fairness::bounded> {};
class SPINPARK_CAPABILITY("mutex") timed_mutex
    : public detail::timed<detail::basic_mutex<fairness::bounded>> {};

// A timed mutex that is taken in order of arrival; try_lock() fails while anyone is queued.
class SPINPARK_CAPABILITY("mutex") fair_mutex
    : public detail::timed<detail::basic_mutex<fairness::fifo>> {};

static_assert(sizeof(mutex) == 16 && sizeof(timed_mutex) == 16 && sizeof(fair_mutex) == 16);

}  // namespace spinpark::inline SPINPARK_ABI
