// What can end a wait early: a deadline, or a request from another thread.
#pragma once

#include <spinpark/detail/deadline.hpp>
#include <spinpark/detail/wait_node.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// The waiter announces a node, sets its sleep bit, then reads the request. The requester does the
// same in reverse. All are sequentially consistent, so one of the two sees the other.
class interruption {
 public:
  // A waiter that may be asleep on a lock's own word needs that word stirred as well.
  void request() noexcept {
    requested_.store(true);
    wait_node* node = watched_.load();
    if (node == nullptr) return;
    node->rouse();
    // A thread that is being moved to the word has lost its sleep bit but still sleeps here, and
    // could arrive there after the stir.
    if ((node->state.load() & node_bit::moved) != 0) futex_wake(&node->state, all_sleepers);
  }

  [[nodiscard]] bool is_requested() const noexcept { return requested_.load(); }
  void announce(wait_node& watched) noexcept { watched_.store(&watched); }

 private:
  atomic<bool> requested_{false};
  atomic<wait_node*> watched_{nullptr};
};

struct wait_limit {
  deadline until{};
  interruption* stop = nullptr;

  [[nodiscard]] bool exists() const noexcept { return stop != nullptr || !until.is_never(); }

  [[nodiscard]] bool is_reached() const noexcept {
    return (stop != nullptr && stop->is_requested()) || until.has_passed();
  }

  // Call before setting a sleep bit in `watched`.
  void announce(wait_node& watched) const noexcept {
    if (stop != nullptr) stop->announce(watched);
  }
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
