// The simulated machine, as its threads see it. Memory holds the real values, and one thread runs
// at a time: each call only decides when the caller's next step happens. Times are in nanoseconds.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <utility>

namespace simulator {

inline constexpr double never = std::numeric_limits<double>::infinity();

// ---- Memory

enum class use {
  read,
  write,   // A store or a prefetch: the thread runs on while the line comes.
  modify,  // An atomic read-modify-write, which waits for all of that.
};

// Returns at the moment of the access, which the caller must make before its next call.
void access(const void* address, use how);

// Stands for a loop of pause() and a read, up to the first time that the line may have changed.
// Call it straight after the read.
void await_change(const void* address);

template <class T>
class atomic {
  using order = std::memory_order;

 public:
  static constexpr bool is_always_lock_free = true;

  constexpr atomic(T value = T()) noexcept : value_(value) {}
  atomic(const atomic&) = delete;
  atomic& operator=(const atomic&) = delete;

  T load(order /*how*/ = {}) const noexcept {
    access(this, use::read);
    return value_;
  }
  void store(T value, order how = order::seq_cst) noexcept {
    access(this, how == order::seq_cst ? use::modify : use::write);
    value_ = value;
  }
  T exchange(T value, order /*how*/ = {}) noexcept {
    return modify([=](T /*old*/) { return value; });
  }
  T fetch_add(T value, order /*how*/ = {}) noexcept {
    return modify([=](T old) { return old + value; });
  }
  T fetch_sub(T value, order /*how*/ = {}) noexcept {
    return modify([=](T old) { return old - value; });
  }
  T fetch_or(T value, order /*how*/ = {}) noexcept {
    return modify([=](T old) { return old | value; });
  }
  T fetch_and(T value, order /*how*/ = {}) noexcept {
    return modify([=](T old) { return old & value; });
  }
  T fetch_xor(T value, order /*how*/ = {}) noexcept {
    return modify([=](T old) { return old ^ value; });
  }
  bool compare_exchange_strong(T& expected, T desired, order /*success*/ = {},
                               order /*failure*/ = {}) noexcept {
    const T seen = modify([&](T old) { return old == expected ? desired : old; });
    return std::exchange(expected, seen) == seen;
  }
  bool compare_exchange_weak(T& expected, T desired, order /*success*/ = {},
                             order /*failure*/ = {}) noexcept {
    return compare_exchange_strong(expected, desired);
  }

 private:
  template <class Change>
  T modify(Change change) noexcept {
    access(this, use::modify);
    return std::exchange(value_, static_cast<T>(change(value_)));
  }

  T value_;
};

// Spins until `is_wanted(value)`, and returns that value.
template <class T, class IsWanted>
T spin_until(const atomic<T>& word, IsWanted is_wanted) {
  for (;; await_change(&word)) {
    if (const T seen = word.load(); is_wanted(seen)) return seen;
  }
}

// ---- The processor

void work(double span);
void pause();
double read_clock();
double elapsed();  // As read_clock(), for an observer: it takes no time.
int this_thread();
int this_domain();
int domains();
double random_fraction();

// ---- The kernel

enum class sleep_end { woken, disturbed, timed_out };
enum class futex_table { process, system };
inline constexpr int all_sleepers = std::numeric_limits<int>::max();

void empty_system_call();
void yield();
sleep_end futex_wait(const void* word, std::uint32_t expected, double until = never,
                     futex_table table = futex_table::process);
int futex_wake(const void* word, int count, futex_table table = futex_table::process);
// Returns how many it moved.
int futex_requeue(const void* from, std::uint32_t expected, const void* to, int count);

}  // namespace simulator
