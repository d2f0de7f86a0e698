// Rust's parking_lot, through lib.rs. Usable only if SPINPARK_BENCH_PARKING_LOT is defined.
#pragma once

#include <atomic>
#include <cstdint>
#include <mutex>
#include <stdexcept>

extern "C" {
bool parking_lot_layout_is_known();
void parking_lot_lock(void* mutex);
void parking_lot_unlock(void* mutex);
void parking_lot_wait(void* condition, void* mutex);
void parking_lot_notify_one(void* condition);
void parking_lot_notify_all(void* condition);
void parking_lot_write(void* lock);
void parking_lot_end_write(void* lock);
void parking_lot_read(void* lock);
void parking_lot_end_read(void* lock);
}

namespace bench {

struct parking_lot_locks {
  static constexpr const char* name = "parking-lot";

  template <class Word>
  static Word unlocked() {
    if (parking_lot_layout_is_known()) return 0;
    throw std::runtime_error("this version of parking_lot has an unknown layout");
  }

  // Rust inlines one compare-and-swap each way into the caller. So does this, to be fair to it.
  struct mutex {
    void lock() {
      std::uint8_t free = 0;
      if (!state.compare_exchange_weak(free, 1, std::memory_order_acquire))
        parking_lot_lock(&state);
    }
    void unlock() {
      std::uint8_t held = 1;
      if (!state.compare_exchange_strong(held, 0, std::memory_order_release)) {
        parking_lot_unlock(&state);
      }
    }
    std::atomic<std::uint8_t> state = unlocked<std::uint8_t>();
  };

  struct condition {
    void wait(std::unique_lock<mutex>& held) { parking_lot_wait(&state, &held.mutex()->state); }
    void notify_one() { parking_lot_notify_one(&state); }
    void notify_all() { parking_lot_notify_all(&state); }
    std::uintptr_t state = unlocked<std::uintptr_t>();
  };

  struct rwlock {
    void lock() { parking_lot_write(&state); }
    void unlock() { parking_lot_end_write(&state); }
    void lock_shared() { parking_lot_read(&state); }
    void unlock_shared() { parking_lot_end_read(&state); }
    std::uintptr_t state = unlocked<std::uintptr_t>();
  };
};

}  // namespace bench
