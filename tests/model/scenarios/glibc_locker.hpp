#pragma once

#include "support.hpp"

namespace model {

// The futex protocol of glibc's default mutex.
struct glibc_locker {
  engine::futex_word& word;

  void lock() const {
    std::uint32_t free = 0;
    if (word.compare_exchange_strong(free, 1, std::memory_order_acquire)) return;
    while (word.exchange(2, std::memory_order_acquire) != 0) engine::futex_wait(word, 2);
  }
  void unlock() const {
    if (word.exchange(0, std::memory_order_release) > 1) engine::futex_wake(&word, 1);
  }
};

}  // namespace model
