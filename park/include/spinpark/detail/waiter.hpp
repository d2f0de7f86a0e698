// The thing that waits: a thread, which sleeps on a futex, or a fiber, which gives up its worker.
//
// Every word that is slept on has the same two bits, saying which kinds of sleeper may be there.
// A sleeper sets its bit, then parks on the value that it made. A waker changes the word and wakes
// the kinds whose bits it saw. A bit may be set with nobody asleep.
#pragma once

#include <atomic>
#include <cstdint>

#include <spinpark/detail/deadline.hpp>
#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

using futex_word = atomic<std::uint32_t>;

inline constexpr std::uint32_t thread_asleep = 2;  // glibc's "locked, with waiters".
inline constexpr std::uint32_t fiber_asleep = 4;
inline constexpr std::uint32_t anyone_asleep = thread_asleep | fiber_asleep;

// What a fiber scheduler provides: a futex for its fibers.
struct fiber_runtime {
  // The running fiber, or null on a plain thread.
  void* (*current)() noexcept;
  // As futex_wait(), for the running fiber. `read(word)` gives the value to compare.
  sleep_end (*park)(const void* word, std::uint32_t (*read)(const void*), std::uint32_t expected,
                    deadline until) noexcept;
  // As futex_wake(), from any thread or fiber.
  int (*unpark)(const void* word, int count) noexcept;
};

// Set once, before the first fiber runs. Visible even from hidden-visibility code, so that every
// library in the process finds the one scheduler.
extern "C" {
[[gnu::visibility("default")]] inline std::atomic<const fiber_runtime*> spinpark_fiber_runtime_v1{};
}

class waiter {
 public:
  static waiter current() noexcept {
    // Acquire: pairs with the scheduler's store of its table.
    const fiber_runtime* runtime = spinpark_fiber_runtime_v1.load(std::memory_order_acquire);
    void* fiber = runtime != nullptr ? runtime->current() : nullptr;
    return {runtime, fiber};
  }

  [[nodiscard]] bool is_fiber() const noexcept { return fiber_ != nullptr; }

  // Never zero, and distinct among live threads and fibers.
  [[nodiscard]] std::uintptr_t id() const noexcept {
    return is_fiber() ? reinterpret_cast<std::uintptr_t>(fiber_) : thread_handle();
  }

  [[nodiscard]] std::uint32_t sleep_bit() const noexcept {
    return is_fiber() ? fiber_asleep : thread_asleep;
  }

  template <class T>
  sleep_end park(const atomic<T>& word, std::uint32_t expected, deadline until = {}) const {
    if (!is_fiber()) return futex_wait(word, expected, until.time, until.clock);
    const auto read = [](const void* address) {
      return static_cast<std::uint32_t>(static_cast<const atomic<T>*>(address)->load());
    };
    return runtime_->park(&word, read, expected, until);
  }

 private:
  waiter(const fiber_runtime* runtime, void* fiber) noexcept : runtime_(runtime), fiber_(fiber) {}

  const fiber_runtime* runtime_;
  void* fiber_;
};

// Wakes up to `count` of each kind of sleeper named in `seen`, and returns how many woke.
// Only the address is used, so the word may have been freed.
[[gnu::noinline]] inline int unpark(const void* word, std::uint32_t seen, int count,
                                    futex_table table = futex_table::process) noexcept {
  int woken = 0;
  if ((seen & fiber_asleep) != 0) {
    const fiber_runtime* runtime = spinpark_fiber_runtime_v1.load(std::memory_order_acquire);
    if (runtime != nullptr) woken += runtime->unpark(word, count);
  }
  if ((seen & thread_asleep) != 0) woken += futex_wake(word, count, table);
  return woken;
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
