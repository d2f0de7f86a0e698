// The test-and-set family: one flag, and no order among waiters.
#pragma once

#include <cstdint>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/spin/backoff.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// How a waiter finds out whether the flag is free.
enum class flag_probe { write, read_first };

template <flag_probe Probe, class Spin>
class spin_flag {
 public:
  bool try_acquire() noexcept { return (Probe == flag_probe::write || !is_locked()) && set(); }

  void acquire() noexcept {
    if (!try_acquire()) [[unlikely]] {
      contend();
    }
  }

  void release() noexcept { held_.store(0, std::memory_order_release); }

  [[nodiscard]] bool is_locked() const noexcept {
    return held_.load(std::memory_order_relaxed) != 0;
  }

 private:
  // Acquire: pairs with release().
  bool set() noexcept { return held_.exchange(1, std::memory_order_acquire) == 0; }

  [[gnu::noinline]] void contend() noexcept {
    Spin spin;
    do {
      spin.wait();
    } while (!try_acquire());
  }

  atomic<std::uint32_t> held_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
