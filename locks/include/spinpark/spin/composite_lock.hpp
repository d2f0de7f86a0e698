#pragma once

#include <spinpark/version.hpp>

#include <array>

#include <spinpark/detail/spin/clh_queue.hpp>
#include <spinpark/detail/spin/lock.hpp>

namespace spinpark::inline SPINPARK_ABI {
namespace detail {

// As in node_pool, a node is free when its `home` is null.
class embedded_nodes {
 public:
  static constexpr bool inside_lock = true;

  wait_node* take(const void* lock) noexcept {
    for (wait_node& node : nodes_) {
      if (node.home.load(std::memory_order_relaxed) != nullptr) continue;
      // Acquire: pairs with node_pool::recycle(). A loser stores the value that is already there.
      if (node.home.exchange(lock, std::memory_order_acquire) != nullptr) continue;
      node.state.store(0, std::memory_order_relaxed);
      return &node;
    }
    return nullptr;
  }

 private:
  std::array<wait_node, 4> nodes_{};
};

}  // namespace detail

// A CLH timeout queue with four nodes of its own. Waiters that find none free back off, so only the
// front of the line is ordered. TimedLockable.
class composite_lock
    : public detail::spin_lock<detail::clh_queue<detail::embedded_nodes, detail::patience::timed>> {
};

}  // namespace spinpark::inline SPINPARK_ABI
