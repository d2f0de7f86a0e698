// A pairing heap of deadlines. Its nodes belong to the sleepers, so it never allocates.
#pragma once

#include <utility>

#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

struct timer {
  nanoseconds due = 0;
  timer* first_child = nullptr;
  timer* sibling = nullptr;
  timer** referrer = nullptr;  // The pointer to this node; null when it is in no heap.

  [[nodiscard]] bool is_pending() const noexcept { return referrer != nullptr; }
};

class timer_heap {
 public:
  [[nodiscard]] timer* earliest() const noexcept { return root_; }

  void insert(timer& node) noexcept {
    node.first_child = node.sibling = nullptr;
    attach(root_, meld(root_, &node));
  }

  void remove(timer& node) noexcept {
    attach(*std::exchange(node.referrer, nullptr), node.sibling);
    attach(root_, meld(root_, meld_siblings(node.first_child)));
  }

 private:
  static void attach(timer*& place, timer* node) noexcept {
    place = node;
    if (node != nullptr) node->referrer = &place;
  }

  // Of two trees that have no siblings.
  static timer* meld(timer* one, timer* other) noexcept {
    if (one == nullptr) return other;
    if (other == nullptr) return one;
    if (other->due < one->due) std::swap(one, other);
    attach(other->sibling, one->first_child);
    attach(one->first_child, other);
    return one;
  }

  // In pairs from the front, then all from the back, which keeps removal logarithmic on average.
  static timer* meld_siblings(timer* first) noexcept {
    timer* pairs = nullptr;
    while (timer* one = first) {
      timer* other = std::exchange(one->sibling, nullptr);
      first = other != nullptr ? std::exchange(other->sibling, nullptr) : nullptr;
      timer* pair = meld(one, other);
      pair->sibling = std::exchange(pairs, pair);
    }
    timer* all = nullptr;
    while (timer* pair = pairs) {
      pairs = std::exchange(pair->sibling, nullptr);
      all = meld(all, pair);
    }
    return all;
  }

  timer* root_ = nullptr;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
