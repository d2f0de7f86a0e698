// A waiter's place in a lock's queue or a condition's list.
//
// Nodes are never unmapped, and every field is atomic. So a stale pointer may be read through, and
// may set a bit marked "anyone" below: the worst that follows is a spurious wake-up, a retry, or
// one waiter served out of turn.
#pragma once

#include <cstdint>

#include <spinpark/detail/confinement.hpp>
#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/waiter.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// The bits of wait_node::state, beside thread_asleep and fiber_asleep, with who sets each.
// The "watcher" sleeps on the state: the successor in a queue, the node's own waiter in a list.
namespace node_bit {

// In a lock's queue.
inline constexpr std::uint32_t detached = 1U << 3;  // Successor: it has left; the owner recycles.
inline constexpr std::uint32_t may_be_tail = 1U << 4;  // Anyone: this may be the tail again.
inline constexpr std::uint32_t stalled = 1U << 5;      // Anyone: the successor should stop waiting.
inline constexpr std::uint32_t deep_sleep = 1U << 6;   // Successor: it is not looking for stalls.
inline constexpr std::uint32_t shared = 1U << 7;       // Owner: it waits in shared mode.
inline constexpr std::uint32_t timekeeper = 1U << 15;  // Owner: it will soon rouse the last waiter.
inline constexpr std::uint32_t crowded = 1U << 16;     // Successor: see wait_node::table_for().
inline constexpr std::uint32_t endless = 1U << 23;     // Owner: it has no limit. For the profiler.

// In a condition's list. `chosen` is not set after `leaving` or `recalled`.
inline constexpr std::uint32_t chosen = 1U << 8;      // Signaller: unlinked, `signalled` follows.
inline constexpr std::uint32_t signalled = 1U << 9;   // Signaller: it is done with the node.
inline constexpr std::uint32_t leaving = 1U << 10;    // Owner: it will unlink itself.
inline constexpr std::uint32_t standby = 1U << 11;    // Anyone: `covers` may not use its signal.
inline constexpr std::uint32_t recalled = 1U << 12;   // Anyone: wake as if signalled.
inline constexpr std::uint32_t long_wait = 1U << 17;  // Signaller: a hint, for thread_history.

// In either.
inline constexpr std::uint32_t gone = 1U << 0;  // Owner: it has left; whoever unlinks it recycles.
inline constexpr std::uint32_t moved = 1U << 13;   // Waker: the watcher may sleep on the mutex.
inline constexpr std::uint32_t orphan = 1U << 14;  // Fork child: the owner stayed in the parent.
inline constexpr int priority_shift = 24;  // Owner: the top byte is its scheduling_priority().

constexpr std::uint32_t priority(int level) noexcept {
  return static_cast<std::uint32_t>(level) << priority_shift;
}

}  // namespace node_bit

// How many to wake on a node. Asking for more would make the kernel search its whole hash chain,
// which holds a sixteenth of the process's sleepers if it has few CPUs.
inline constexpr int the_watcher = 1;

struct alignas(64) wait_node {
  futex_word state{0};
  // Advances when the owner shows that it is running, and when the node is recycled.
  atomic<std::uint32_t> pulse{0};
  // The queue or list that the node was taken for; null while it is free.
  atomic<const void*> home{nullptr};
  atomic<std::uintptr_t> waiter_id{0};
  atomic<wait_node*> previous{nullptr};

  // Conditions only.
  atomic<wait_node*> next{nullptr};
  atomic<void*> lock{nullptr};  // What the waiter takes next; the signaller knows its type.
  atomic<wait_node*> covers{nullptr};
  atomic<std::uint32_t> covered_pulse{0};
  atomic<std::uint32_t> start_microseconds{0};  // Wraps; only differences are used.

  // In a queue they are hints. The successor, for waking it early, and three for watchdog_relay.
  atomic<void*>& successor() noexcept { return lock; }
  atomic<wait_node*>& newer_timekeeper() noexcept { return next; }
  atomic<wait_node*>& older_timekeeper() noexcept { return covers; }
  atomic<std::uint32_t>& arrival() noexcept { return start_microseconds; }

  // One thread at a time calls this, so it needs no read-modify-write.
  void beat() noexcept {
    pulse.store(pulse.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
  }

  [[nodiscard]] int priority() const noexcept {
    return static_cast<int>(state.load(std::memory_order_relaxed) >> node_bit::priority_shift);
  }

  // False for an orphan, whose `lock` may have been freed.
  [[nodiscard]] bool has_sleeping_thread() const noexcept {
    return (state.load() & (anyone_asleep | node_bit::orphan)) == thread_asleep;
  }

  // Thousands of sleepers in the process's table would slow every wake, so they use the system's.
  // Only the watcher sets the bit, with its sleep bit, and it stays until the node is recycled.
  static futex_table table_for(std::uint32_t seen) noexcept {
    return (seen & node_bit::crowded) != 0 ? futex_table::system : futex_table::process;
  }

  // For a watcher that is a thread.
  sleep_end sleep(std::uint32_t expected, deadline until) const {
    return futex_wait(state, expected, until.time, until.clock, table_for(expected));
  }

  // `seen` is the state that the caller replaced. Only the node's address is used.
  bool wake_watcher(std::uint32_t seen) const noexcept {
    return (seen & anyone_asleep) != 0 && unpark(&state, seen, the_watcher, table_for(seen)) > 0;
  }

  // Makes the watcher look again. Returns false if it claimed to be asleep and was not.
  bool rouse() noexcept {
    const std::uint32_t seen = state.fetch_and(~(anyone_asleep | node_bit::deep_sleep));
    return (seen & anyone_asleep) == 0 || wake_watcher(seen);
  }

  // If a thread sleeps here, moves it on to `word` without waking it, and says whether one was
  // moved. The caller must keep the node from being recycled meanwhile, or the sleeper could be
  // another lock's. The bits change first, so a thread on its way to sleep looks again.
  bool move_watcher_to(const futex_word& word) noexcept {
    if (is_confined.load(std::memory_order_relaxed)) return false;
    std::uint32_t seen = state.load();
    std::uint32_t marked = 0;
    do {
      // The kernel cannot move a sleeper between its tables.
      if ((seen & (anyone_asleep | node_bit::crowded)) != thread_asleep) return false;
      marked = (seen & ~thread_asleep) | node_bit::moved;
    } while (!state.compare_exchange_weak(seen, marked));
    if (futex_requeue(state, marked, word)) return true;
    state.fetch_or(thread_asleep);  // A stray bit may have failed the call and left it here.
    return false;
  }
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
