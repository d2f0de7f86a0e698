// The algorithm of Linux's qspinlock: the first waiter sets a pending bit and watches the word, and
// the others form an MCS queue, whose head watches it too.
#pragma once

#include <array>

#include "control.hpp"
#include "machine.hpp"

namespace simulator {

class queued_spin_lock {
 public:
  void lock() {
    std::uint32_t seen = 0;
    if (word_.compare_exchange_strong(seen, locked)) return;
    if (seen == pending) seen = word_.load();  // A hand-over is under way.
    if ((seen & ~locked) == 0) {
      seen = word_.fetch_or(pending);
      if ((seen & ~locked) == 0) {
        if (seen != 0) spin_until(word_, [](std::uint32_t word) { return (word & locked) == 0; });
        store_part(locked | pending, locked);
        return;
      }
      if ((seen & pending) == 0) store_part(pending, 0);
    }
    wait_in_queue();
  }

  void unlock() { store_part(locked, 0); }

 private:
  static constexpr std::uint32_t locked = 1;
  static constexpr std::uint32_t pending = 1 << 8;
  static constexpr std::uint32_t tail_mask = 0xffff0000;
  static constexpr int tail_shift = 16;

  struct alignas(64) node {
    atomic<node*> next;
    atomic<bool> is_head;
  };

  // A write to some of the word's bytes. Returns what the word was.
  std::uint32_t store_part(std::uint32_t mask, std::uint32_t value, use how = use::write) {
    access(&word_, how);
    auto& word = reinterpret_cast<std::uint32_t&>(word_);
    return std::exchange(word, (word & ~mask) | value);
  }

  void wait_in_queue() {
    // Two lines apart, so that no access to one looks like a scan.
    static std::array<node, 2 * most_threads + 2> nodes;
    const auto tail = static_cast<std::uint32_t>(this_thread() + 1) << tail_shift;
    node& own = nodes[2 * (tail >> tail_shift)];
    own.next.store(nullptr, std::memory_order_relaxed);
    own.is_head.store(false, std::memory_order_relaxed);
    std::uint32_t seen = word_.load();
    if (seen == 0 && word_.compare_exchange_strong(seen, locked)) return;

    node* next = nullptr;
    if (const std::uint32_t ahead = store_part(tail_mask, tail, use::modify) >> tail_shift) {
      nodes[2 * ahead].next.store(&own, std::memory_order_relaxed);
      spin_until(own.is_head, [](bool is_head) { return is_head; });
      next = own.next.load();
    }
    seen = spin_until(word_, [](std::uint32_t word) { return (word & ~tail_mask) == 0; });
    if (seen == tail && word_.compare_exchange_strong(seen, locked)) return;
    store_part(locked, locked);
    if (next == nullptr) next = spin_until(own.next, [](node* found) { return found != nullptr; });
    next->is_head.store(true, std::memory_order_release);
  }

  atomic<std::uint32_t> word_;
};

}  // namespace simulator
