#pragma once

#include <mutex>

#include <spinpark/detail/mutex_core.hpp>

namespace spinpark {

// In place of std::mutex. Newcomers may go first, but no waiter starves.
class SPINPARK_CAPABILITY("mutex") mutex {
 public:
  constexpr mutex() noexcept = default;
  mutex(const mutex&) = delete;
  mutex& operator=(const mutex&) = delete;

  void lock() noexcept SPINPARK_ACQUIRE() { core_.lock(fairness::bounded); }
  bool try_lock() noexcept SPINPARK_TRY_ACQUIRE(true) { return core_.try_lock(fairness::bounded); }
  void unlock() noexcept SPINPARK_RELEASE() { core_.unlock(); }

 private:
  friend struct detail::access;

  detail::mutex_core core_;
};

static_assert(sizeof(mutex) == 16);

}  // namespace spinpark
