#pragma once

#include <algorithm>
#include <atomic>

#include <spinpark/detail/deadline.hpp>
#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/process.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Guards a few instructions of the scheduler's bookkeeping, and may be held across a switch, for
// the next fiber to release. It has no sleepers, so that a release is a plain store.
class switch_lock {
 public:
  void lock() noexcept {
    if (held_.exchange(true, std::memory_order_acquire)) [[unlikely]] {
      lock_contended();
    }
  }

  bool try_lock() noexcept {
    return !held_.load(std::memory_order_relaxed) &&
           !held_.exchange(true, std::memory_order_acquire);
  }

  void unlock() noexcept { held_.store(false, std::memory_order_release); }

 private:
  // The holder may have been preempted, and may have a lower priority, which no yield would help.
  // Naps grow, or a crowd that polled would leave that holder no CPU.
  [[gnu::noinline]] void lock_contended() noexcept {
    constexpr int spins = 200;
    constexpr int yields = 8;
    constexpr nanoseconds longest_nap = 100 * millisecond;
    nanoseconds nap = 50 * microsecond;
    for (int tries = may_spin() ? 0 : spins; !try_lock(); ++tries) {
      if (tries < spins) {
        pause_cpu();
      } else if (tries < spins + yields) {
        give_way();
      } else {
        futex_nap(nap);
        nap = std::min(nap + nap / 2, longest_nap);
      }
    }
  }

  atomic<bool> held_{false};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
