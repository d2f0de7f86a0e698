// The CLH queue beside a lock's state word, and a waiter's place in it.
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

#include <spinpark/detail/node_pool.hpp>
#include <spinpark/detail/spin_budget.hpp>
#include <spinpark/detail/wait_node.hpp>
#include <spinpark/fairness.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// A count that wraps and may lose updates: good only for seeing that something happens.
class activity_hint {
 public:
  [[nodiscard]] std::uint8_t read() const noexcept {
    return count_.load(std::memory_order_relaxed);
  }
  void advance() noexcept {
    count_.store(static_cast<std::uint8_t>(read() + 1), std::memory_order_relaxed);
  }

 private:
  atomic<std::uint8_t> count_{0};
};

// The bits of wait_queue::flags.
namespace queue_flag {
inline constexpr std::uint8_t turn_reserved = 1;   // By the first waiter: newcomers must queue.
inline constexpr std::uint8_t care_requested = 2;  // These two are a linked mutex's:
inline constexpr std::uint8_t care_promised = 4;   // see mutex/core.hpp.
inline constexpr std::uint8_t one_spinner = 8;  // Four bits count the newcomers that are spinning.
inline constexpr std::uint8_t spinners = 15 * one_spinner;  // The last bit is `recorder_mark`.
}  // namespace queue_flag

// Twelve bytes, all zero when new; a 32-bit state word fits in its tail padding.
struct wait_queue {
  atomic<wait_node*> tail{nullptr};
  atomic<std::uint8_t> flags{0};
  activity_hint acquisitions;    // Tells spinners how fast the lock turns over.
  activity_hint front_activity;  // Tells the queue that its first waiter is running.
  lock_spin_budget spin;

  [[nodiscard]] bool is_empty() const noexcept {
    return tail.load(std::memory_order_relaxed) == nullptr;
  }

  [[nodiscard]] bool has_flag(std::uint8_t bits) const noexcept {
    return (flags.load(std::memory_order_relaxed) & bits) != 0;
  }

  [[nodiscard]] bool admits_newcomer(fairness order) const noexcept {
    return order == fairness::fifo ? is_empty() : !has_flag(queue_flag::turn_reserved);
  }

  void reserve_turn() noexcept {
    flags.fetch_or(queue_flag::turn_reserved, std::memory_order_relaxed);
  }

  void end_reservation() noexcept {
    if (has_flag(queue_flag::turn_reserved)) {
      flags.fetch_and(static_cast<std::uint8_t>(~queue_flag::turn_reserved),
                      std::memory_order_relaxed);
    }
  }

  // Anyone may do this for the node's owner, who then builds its queue_place from the node.
  void append(wait_node& node) noexcept { node.previous.store(tail.exchange(&node)); }

  // The last waiter is the one that must keep looking for stalls.
  static void recall_to_patrol(const wait_node& last) noexcept {
    wait_node* watched = last.previous.load();
    if (watched != nullptr && (watched->state.load() & node_bit::dozing) != 0) watched->rouse();
  }

  // Visits the waiters from `from` to the front. Exact while nobody joins or leaves.
  template <class Visit>
  void walk(wait_node* from, Visit visit) const {
    for (wait_node* node = from; node != nullptr && node->home.load() == this;
         node = node->previous.load()) {
      const std::uint32_t state = node->state.load();
      if ((state & (node_bit::stalled | node_bit::orphan)) != 0) return;
      if ((state & node_bit::gone) == 0) visit(*node);
    }
  }

  [[nodiscard]] std::size_t length() const noexcept {
    std::size_t waiters = 0;
    walk(tail.load(), [&](const wait_node& /*node*/) { ++waiters; });
    return waiters;
  }
};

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
      // Read before the tail: a successor that leaves after that sets `bereft` or `detached`,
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
      } else if ((state & node_bit::bereft) != 0) {
        node_.state.fetch_and(~node_bit::bereft);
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
    if ((ahead_->state.fetch_or(node_bit::bereft) & node_bit::gone) != 0) {
      wait_node* expected = ahead_;
      return queue_.tail.compare_exchange_strong(expected, &node_);
    }
    wait_queue::recall_to_patrol(*ahead_);
    return false;
  }

  wait_queue& queue_;
  wait_node& node_;
  wait_node* ahead_;
  bool was_moved_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
