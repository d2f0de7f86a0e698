// The locks that can be simulated. Each lives in zeroed memory of the size of its pthread type.
#pragma once

#include <string_view>

namespace simulator {

struct lock_functions {
  using call = void (*)(void* object);

  call lock;
  call unlock;

  // The rest may be null.
  void (*wait)(void* condition, void* mutex) = nullptr;
  call signal = nullptr;
  call broadcast = nullptr;

  call read_lock = nullptr;
  call read_unlock = nullptr;
  call write_lock = nullptr;
  call write_unlock = nullptr;

  void (*prepare_process)(int cpus, int threads) = nullptr;
};

// A member function, as a function of the memory that its object lives in.
template <class Lock, void (Lock::*Member)()>
void call_on(void* object) {
  (static_cast<Lock*>(object)->*Member)();
}

extern const lock_functions exchange_lock, ticket_lock, qspinlock, mcs_lock, clh_lock;
extern const lock_functions glibc_locks;
extern const lock_functions preloaded_locks, linked_locks;

}  // namespace simulator
