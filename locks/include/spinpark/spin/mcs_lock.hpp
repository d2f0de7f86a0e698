#pragma once

#include <spinpark/version.hpp>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/spin/backoff.hpp>
#include <spinpark/detail/spin/lock.hpp>

namespace spinpark::inline SPINPARK_ABI {
namespace detail {

// A waiter's node is on its stack. On getting the lock it moves its place in the queue to a link
// inside the lock, as K42's variant does, so a holder needs no node and nothing is allocated.
class mcs_queue {
 public:
  bool try_acquire() noexcept {
    link* none = nullptr;
    // Acquire: pairs with release(). Release: shows a successor that holder_.next is null.
    return !is_locked() && tail_.compare_exchange_strong(none, &holder_, std::memory_order_acq_rel,
                                                         std::memory_order_relaxed);
  }

  void acquire() noexcept {
    if (!try_acquire()) wait_in_queue();
  }

  void release() noexcept {
    if (node* successor = unlink_or_find_successor(holder_, nullptr)) {
      successor->granted.store(true, std::memory_order_release);
    }
  }

  [[nodiscard]] bool is_locked() const noexcept { return last_arrival() != nullptr; }

  [[nodiscard]] const void* last_arrival() const noexcept {
    return tail_.load(std::memory_order_relaxed);
  }

 private:
  struct node;
  struct link {
    atomic<node*> next{nullptr};
  };
  struct alignas(64) node : link {
    atomic<bool> granted{false};
  };

  [[gnu::noinline]] void wait_in_queue() noexcept {
    node mine;
    // Release publishes our node. Acquire gets the predecessor's, or pairs with release().
    if (link* ahead = tail_.exchange(&mine, std::memory_order_acq_rel)) {
      ahead->next.store(&mine, std::memory_order_release);
      spin_until([&] { return mine.granted.load(std::memory_order_acquire); });
    }
    holder_.next.store(nullptr, std::memory_order_relaxed);
    if (node* successor = unlink_or_find_successor(mine, &holder_)) {
      holder_.next.store(successor, std::memory_order_relaxed);
    }
  }

  // If `place` is last, makes `replacement` the tail and returns null.
  node* unlink_or_find_successor(link& place, link* replacement) noexcept {
    // Acquire: pairs with the successor's store of its node.
    if (node* successor = place.next.load(std::memory_order_acquire)) return successor;
    link* last = &place;
    if (tail_.compare_exchange_strong(last, replacement, std::memory_order_release,
                                      std::memory_order_relaxed)) {
      return nullptr;
    }
    return await_successor(place);
  }

  // The successor has swapped the tail, and is about to link itself.
  [[gnu::noinline]] static node* await_successor(const link& place) noexcept {
    spin_until([&] { return place.next.load(std::memory_order_relaxed) != nullptr; });
    return place.next.load(std::memory_order_acquire);
  }

  atomic<link*> tail_{nullptr};
  link holder_;  // Its `next` is null while the lock is idle.
};

}  // namespace detail

// Mellor-Crummey and Scott's lock: a waiter spins on its own node. First come, first served.
class mcs_lock : public detail::spin_lock<detail::mcs_queue> {};

}  // namespace spinpark::inline SPINPARK_ABI
