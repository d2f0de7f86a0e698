// A waiter's place in the CLH queue beside a lock's state word.
//
//   tail -> [third] -> [second] -> [first]        each arrow is wait_node::previous
//
// A waiter joins with one exchange on the tail and watches its predecessor's node. The queue only
// decides who may contend for the word; the word alone gives exclusion. So it is always safe for a
// waiter to act as first too early, which is how stalled waiters are passed.
//
// A node is shared by its owner and its successor, and the second to let go recycles it. The last
// waiter to leave swings the tail back to null, so an idle lock holds no pointer. Everything here
// is sequentially consistent unless it is a hint.
#pragma once

#include <cstddef>
#include <cstdint>
#include <utility>

#include <spinpark/detail/node_pool.hpp>
#include <spinpark/detail/queue/wait_queue.hpp>
#include <spinpark/detail/wait_node.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Anyone may do this for the node's owner, who then builds its queue_place from the node.
inline void append(wait_queue& queue, wait_node& node) noexcept {
  node.successor().store(nullptr, std::memory_order_relaxed);
  node.previous.store(queue.tail.exchange(&node));
}

// Visits the waiters from `from` to the front. Exact while nobody joins or leaves.
template <class Visit>
void walk(const wait_queue& queue, wait_node* from, Visit visit) {
  for (wait_node* node = from; node != nullptr && node->home.load() == &queue;
       node = node->previous.load()) {
    const std::uint32_t state = node->state.load();
    if ((state & (node_bit::stalled | node_bit::orphan)) != 0) return;
    if ((state & node_bit::gone) == 0) visit(*node);
  }
}

inline std::size_t wait_queue::length() const noexcept {
  std::size_t waiters = 0;
  walk(*this, tail.load(), [&](const wait_node& /*node*/) { ++waiters; });
  return waiters;
}

// The waiter with the highest priority, and of those the oldest; null if there is none. One that
// leaves can cut a walk short, so it is repeated until the answer stands.
inline wait_node* next_in_line(const wait_queue& queue) noexcept {
  constexpr int most_walks = 8;
  wait_node* best = nullptr;
  for (int walks = 0; walks < most_walks; ++walks) {
    wait_node* const before = std::exchange(best, nullptr);
    walk(queue, queue.tail.load(), [&](wait_node& node) {
      if (best == nullptr || node.priority() >= best->priority()) best = &node;
    });
    if (walks != 0 && best == before) break;
  }
  return best;
}

// The last waiter is the one that must keep looking for stalls.
inline void recall_to_watch(const wait_node& last) noexcept {
  wait_node* watched = last.previous.load();
  if (watched != nullptr && (watched->state.load() & node_bit::deep_sleep) != 0) watched->rouse();
}

// Leaves the queue when destroyed, so a rule that throws leaves it sound.
class queue_place {
 public:
  // `node` is already appended.
  queue_place(wait_queue& queue, wait_node& node) noexcept
      : queue_(queue), node_(node), ahead_(node.previous.load()) {}
  queue_place(const queue_place&) = delete;
  queue_place& operator=(const queue_place&) = delete;
  ~queue_place() { leave(); }

  [[nodiscard]] wait_node& node() const noexcept { return node_; }
  [[nodiscard]] bool is_last() const noexcept { return queue_.tail.load() == &node_; }

  // Whether a predecessor may have moved this waiter on to the lock's word.
  [[nodiscard]] bool was_moved() const noexcept { return was_moved_; }

  // Steps over predecessors that have left or stalled. Returns the one to watch, or null if first.
  wait_node* advance() noexcept {
    while (ahead_ != nullptr) {
      wait_node& passed = *ahead_;
      const std::uint32_t state = passed.state.load();
      was_moved_ |= (state & node_bit::moved) != 0;
      if ((state & node_bit::gone) != 0) {
        follow(passed.previous.load());
        node_pool::recycle(passed);
      } else if ((state & (node_bit::stalled | node_bit::orphan)) != 0) {
        follow(nullptr);
        detach_from(&passed);
      } else {
        break;
      }
    }
    return ahead_;
  }

  // The same, but null too if the predecessor's priority is lower. One that is higher or equal is
  // served first in any case.
  wait_node* blocker() noexcept {
    wait_node* ahead = advance();
    const int own = node_.priority();
    return own != 0 && ahead != nullptr && ahead->priority() < own ? nullptr : ahead;
  }

 private:
  void follow(wait_node* node) noexcept {
    ahead_ = node;
    node_.previous.store(node);
  }

  // Lets go of a predecessor that will never have another successor.
  static void detach_from(wait_node* node) noexcept {
    while (node != nullptr && (node->state.fetch_or(node_bit::detached) & node_bit::gone) != 0) {
      wait_node* before = node->previous.load();
      node_pool::recycle(*node);
      node = before;
    }
  }

  void leave() noexcept {
    for (;;) {
      // Read before the tail: a successor that leaves after that sets `may_be_tail` or `detached`,
      // which fails the exchange below, or it finds `gone` and clears up for us.
      std::uint32_t state = node_.state.load();
      wait_node* self = &node_;
      if ((state & node_bit::detached) != 0) {
        detach_from(ahead_);
        break;
      }
      if (queue_.tail.compare_exchange_strong(self, ahead_)) {
        if (!rejoin_behind_gone_tail()) break;
        advance();
      } else if ((state & node_bit::may_be_tail) != 0) {
        node_.state.fetch_and(~node_bit::may_be_tail);
      } else if (node_.state.compare_exchange_strong(state, state | node_bit::gone)) {
        node_.wake_watcher(state);
        return;
      }
    }
    node_pool::recycle(node_);
  }

  // We have made our predecessor the tail, and no longer share its node. If it has gone meanwhile,
  // the queue would never be empty again, so we join once more to own that node and recycle it.
  bool rejoin_behind_gone_tail() noexcept {
    if (ahead_ == nullptr) return false;
    if ((ahead_->state.fetch_or(node_bit::may_be_tail) & node_bit::gone) != 0) {
      wait_node* expected = ahead_;
      return queue_.tail.compare_exchange_strong(expected, &node_);
    }
    recall_to_watch(*ahead_);
    return false;
  }

  wait_queue& queue_;
  wait_node& node_;
  wait_node* ahead_;
  bool was_moved_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
