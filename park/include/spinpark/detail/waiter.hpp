// The thing that waits: a thread, which sleeps on a futex, or a fiber, which gives up its worker.
//
// Every word that is slept on has the same two bits, saying which kinds of sleeper may be there.
// A sleeper sets its bit, then parks on the value that it made. A waker changes the word and wakes
// the kinds whose bits it saw. A bit may be set with nobody asleep.
#pragma once

#include <atomic>
#include <cstdint>

#include <spinpark/detail/deadline.hpp>
#include <spinpark/detail/fiber_hook.hpp>
#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

using futex_word = atomic<std::uint32_t>;

inline constexpr std::uint32_t thread_asleep = 2;  // glibc's "locked, with waiters".
inline constexpr std::uint32_t fiber_asleep = 4;
inline constexpr std::uint32_t anyone_asleep = thread_asleep | fiber_asleep;

class waiter {
 public:
  static waiter current() noexcept {
    const waiter own(own_fiber_runtime());
    return own.is_fiber() ? own : waiter(older_fiber_runtime());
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
  explicit waiter(const fiber_runtime* runtime) noexcept
      : runtime_(runtime), fiber_(runtime != nullptr ? runtime->current() : nullptr) {}

  const fiber_runtime* runtime_;
  void* fiber_;
};

// Wakes up to `count` of each kind of sleeper named in `seen`, and returns how many woke.
// Only the address is used, so the word may have been freed.
[[gnu::visibility("hidden")]] int unpark(const void* word, std::uint32_t seen, int count,
                                         futex_table table = futex_table::process) noexcept;

#if defined(SPINPARK_DETAIL_DEFINES)
SPINPARK_DETAIL_ONCE int unpark(const void* word, std::uint32_t seen, int count,
                                futex_table table) noexcept {
  int woken = 0;
  if ((seen & fiber_asleep) != 0) {
    const fiber_runtime* own = own_fiber_runtime();
    const fiber_runtime* older = older_fiber_runtime();
    if (own != nullptr) woken += own->unpark(word, count);
    if (older != nullptr && older != own) woken += older->unpark(word, count);
  }
  if ((seen & thread_asleep) != 0) woken += futex_wake(word, count, table);
  return woken;
}
#endif

}  // namespace spinpark::inline SPINPARK_ABI::detail
