// Scoped guards that Clang's thread-safety analysis understands. libstdc++'s are not annotated.
#pragma once

#include <spinpark/version.hpp>

#include <mutex>

#include <spinpark/detail/tracing/annotations.hpp>

namespace spinpark::inline SPINPARK_ABI {

template <class Mutex>
class SPINPARK_SCOPED_CAPABILITY exclusive_guard {
 public:
  explicit exclusive_guard(Mutex& lock) SPINPARK_ACQUIRE(lock) SPINPARK_NO_THREAD_SAFETY_ANALYSIS
      : lock_(lock) {
    lock.lock();
  }
  exclusive_guard(Mutex& lock, std::adopt_lock_t /*held*/) noexcept SPINPARK_REQUIRES(lock)
      : lock_(lock) {}
  exclusive_guard(const exclusive_guard&) = delete;
  exclusive_guard& operator=(const exclusive_guard&) = delete;
  ~exclusive_guard() SPINPARK_RELEASE() SPINPARK_NO_THREAD_SAFETY_ANALYSIS { lock_.unlock(); }

 private:
  Mutex& lock_;
};

template <class Mutex>
class SPINPARK_SCOPED_CAPABILITY shared_guard {
 public:
  explicit shared_guard(Mutex& lock)
      SPINPARK_ACQUIRE_SHARED(lock) SPINPARK_NO_THREAD_SAFETY_ANALYSIS : lock_(lock) {
    lock.lock_shared();
  }
  shared_guard(const shared_guard&) = delete;
  shared_guard& operator=(const shared_guard&) = delete;
  ~shared_guard() SPINPARK_RELEASE() SPINPARK_NO_THREAD_SAFETY_ANALYSIS { lock_.unlock_shared(); }

 private:
  Mutex& lock_;
};

}  // namespace spinpark::inline SPINPARK_ABI
