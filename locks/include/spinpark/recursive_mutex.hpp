#pragma once

#include <spinpark/version.hpp>

#include <cstdint>
#include <limits>

#include <spinpark/detail/tracing/misuse.hpp>
#include <spinpark/mutex.hpp>

namespace spinpark::inline SPINPARK_ABI {

namespace detail {

// Clang's analysis looks at one function at a time, and objects only to nested holds within one.
class SPINPARK_CAPABILITY("mutex") basic_recursive_mutex {
 public:
  constexpr basic_recursive_mutex() noexcept = default;
  basic_recursive_mutex(const basic_recursive_mutex&) = delete;
  basic_recursive_mutex& operator=(const basic_recursive_mutex&) = delete;

  void lock() SPINPARK_ACQUIRE() {
    const bool taken = enter([&] {
      core_.lock(fairness::bounded, lock_kind::recursive_mutex);
      return true;
    });
    if (!taken) {
      throw_error(std::errc::resource_unavailable_try_again,
                  "spinpark: a recursive mutex is held too many times");
    }
  }

  bool try_lock() noexcept SPINPARK_TRY_ACQUIRE(true) {
    return enter([&] { return core_.try_lock(fairness::bounded); });
  }

  void unlock() noexcept SPINPARK_RELEASE() {
    abort_on_misuse(
        [&] { return owner_.load(std::memory_order_relaxed) != waiter::current().id(); },
        "unlock of a recursive mutex that the caller does not hold");
    if (--depth_ > 0) return;
    owner_.store(0, std::memory_order_relaxed);
    core_.unlock();
  }

 protected:
  // Held too many times, it fails at once, so a timed lock keeps trying until its time is up.
  bool lock_within(const wait_limit& limit) noexcept {
    return enter(
        [&] { return core_.lock_within(fairness::bounded, limit, 0, lock_kind::recursive_mutex); });
  }
  void stir() noexcept { core_.stir(); }

 private:
  friend struct access;

  // Relaxed: only the owner can find its own id here, and it wrote it itself.
  template <class Take>
  bool enter(Take take) noexcept {
    const std::uintptr_t self = waiter::current().id();
    if (owner_.load(std::memory_order_relaxed) != self) {
      if (!take()) return false;
      owner_.store(self, std::memory_order_relaxed);
    } else if (depth_ == std::numeric_limits<std::uint32_t>::max()) {
      return false;
    }
    ++depth_;
    return true;
  }

  mutex_core core_;
  atomic<std::uintptr_t> owner_{0};
  std::uint32_t depth_ = 0;
};

}  // namespace detail

// In place of std::recursive_mutex and std::recursive_timed_mutex.
class SPINPARK_CAPABILITY("mutex") recursive_mutex : public detail::basic_recursive_mutex {};
class SPINPARK_CAPABILITY("mutex") recursive_timed_mutex
    : public detail::timed<detail::basic_recursive_mutex> {};

}  // namespace spinpark::inline SPINPARK_ABI
