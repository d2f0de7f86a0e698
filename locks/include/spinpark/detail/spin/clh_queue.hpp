// The CLH family: each waiter swaps its node into the tail and spins on its predecessor's.
//
// - The tail is null exactly when nobody holds the lock or is inside a call that waits for it.
// - Whoever takes an idle lock needs no node: it is queued as `nodeless`, whose state is a word in
//   the lock. So try_acquire() is one compare-and-swap from null, which has no ABA problem.
// - An owner that leaves while last unlinks its node. Any other marks the node and forgets it, and
//   the successor recycles it. So no node is reused while somebody still spins on it.
//
// `Nodes` has take(lock), which may return null, and says whether its nodes are `inside_lock`.
#pragma once

#include <cstdint>

#include <spinpark/detail/deadline.hpp>
#include <spinpark/detail/node_pool.hpp>
#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/spin/backoff.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Apart from the sleeping locks' pool, whose stale pointers set bits that mean other things here.
[[gnu::visibility("hidden")]] inline constinit node_pool spin_nodes;

struct pooled_nodes {
  static constexpr bool inside_lock = false;

  static wait_node* take(const void* lock) noexcept {
    return spin_nodes.take(lock, waiter::current().id());
  }
};

enum class patience { endless, timed };

template <class Nodes, patience Patience>
class clh_queue {
 public:
  bool try_acquire() noexcept {
    wait_node* none = nullptr;
    // Acquire: pairs with unlink(). Release: shows a successor that nodeless_state_ was reset.
    if (is_locked() || !tail_.compare_exchange_strong(none, nodeless(), std::memory_order_acq_rel,
                                                      std::memory_order_relaxed)) {
      return false;
    }
    hold_idle_lock(nodeless());
    return true;
  }

  void acquire() noexcept {
    if (!try_acquire()) contend({});
  }

  bool acquire_by(deadline until) noexcept requires(Patience == patience::timed) {
    return try_acquire() || contend(until);
  }

  void release() noexcept {
    wait_node* mine = holder_;
    // The lock may be freed once it is unlinked from, so a node inside it awaits the next holder.
    if (leave(mine, nullptr, released) && !Nodes::inside_lock && mine != nodeless()) {
      node_pool::recycle(*mine);
    }
  }

  [[nodiscard]] bool is_locked() const noexcept { return last_arrival() != nullptr; }

  [[nodiscard]] const wait_node* last_arrival() const noexcept {
    return tail_.load(std::memory_order_relaxed);
  }

 private:
  // A node's state: two marks, set by its owner, and above them a count.
  static constexpr std::uint32_t released = 1;     // The successor has the lock.
  static constexpr std::uint32_t abandoned = 2;    // The successor waits for `previous` instead.
  static constexpr std::uint32_t one_retreat = 4;  // A successor has made this the tail again.

  // A number and not an object's address, so that every library in the process agrees on it.
  static wait_node* nodeless() noexcept { return reinterpret_cast<wait_node*>(alignof(wait_node)); }

  static bool has_expired(deadline until) noexcept {
    return Patience == patience::timed && until.has_passed();
  }

  futex_word& state_of(wait_node* node) noexcept {
    return node == nodeless() ? nodeless_state_ : node->state;
  }

  void hold_idle_lock(wait_node* mine) noexcept {
    if (Nodes::inside_lock && holder_ != nullptr && holder_ != nodeless()) {
      node_pool::recycle(*holder_);
    }
    holder_ = mine;
  }

  // With no node to be had, a waiter backs off until there is one or the lock is idle. It
  // yields soon, since the waiter whose turn it is may need its CPU.
  [[gnu::noinline]] bool contend(deadline until) noexcept {
    for (backoff_spin<8, 32> spin; !has_expired(until);) {
      if (wait_node* mine = nodes_.take(this)) return wait_in_queue(mine, until);
      spin.wait();
      if (try_acquire()) return true;
    }
    return false;
  }

  bool wait_in_queue(wait_node* mine, deadline until) noexcept {
    for (;;) {
      // Release publishes our node's state. Acquire gets the predecessor's, or pairs with unlink().
      wait_node* ahead = tail_.exchange(mine, std::memory_order_acq_rel);
      if (ahead == nullptr) {
        hold_idle_lock(mine);
        return true;
      }
      if (await_release(ahead, until)) {
        holder_ = mine;
        return true;
      }
      mine->previous.store(ahead, std::memory_order_relaxed);
      if (!leave(mine, ahead, abandoned)) return false;
      if (report_retreat(ahead)) {
        node_pool::recycle(*mine);
        return false;
      }
      // A marked node may now be the tail, with nobody to recycle it. Queue again to do that.
    }
  }

  // Moves `ahead` over abandoned nodes. On a timeout it is left at the one still waited for.
  bool await_release(wait_node*& ahead, deadline until) noexcept {
    for (steady_spin spin;;) {
      // Acquire: pairs with the marking in leave().
      const std::uint32_t state = state_of(ahead).load(std::memory_order_acquire);
      if ((state & released) != 0) break;
      if ((state & abandoned) != 0) {
        wait_node& passed = *ahead;
        ahead = passed.previous.load(std::memory_order_relaxed);
        node_pool::recycle(passed);
      } else if (has_expired(until)) {
        return false;
      } else {
        spin.wait();
      }
    }
    if (ahead == nodeless()) {
      nodeless_state_.store(0, std::memory_order_relaxed);
    } else {
      node_pool::recycle(*ahead);
    }
    return true;
  }

  // Unlinks `mine` and returns true, or else marks it for the successor.
  bool leave(wait_node* mine, wait_node* ahead, std::uint32_t mark) noexcept {
    futex_word& state = state_of(mine);
    if constexpr (Patience == patience::endless) {
      if (unlink(mine, ahead)) return true;
      state.store(mark, std::memory_order_release);
      return false;
    }
    // The successor that fails unlink() may retreat before the mark is made. Then either its report
    // fails the marking, or it sees the mark. Acquire: a retreat that is counted shows in the tail.
    std::uint32_t seen = state.load(std::memory_order_acquire);
    while (!unlink(mine, ahead)) {
      if (state.compare_exchange_strong(seen, seen | mark, std::memory_order_acq_rel)) return false;
    }
    return true;
  }

  // Acquire: a successor that retreated is done with our node. Release: publishes the critical
  // section, or passes on what we saw of `ahead`.
  bool unlink(wait_node* mine, wait_node* ahead) noexcept {
    return last_arrival() == mine &&
           tail_.compare_exchange_strong(mine, ahead, std::memory_order_acq_rel,
                                         std::memory_order_relaxed);
  }

  // False if the node's owner has already left. The node may have been recycled by now, but it is
  // still mapped, and a stray count or a stale mark only makes somebody try again.
  bool report_retreat(wait_node* node) noexcept {
    const std::uint32_t state = state_of(node).fetch_add(one_retreat, std::memory_order_acq_rel);
    return (state & (released | abandoned)) == 0;
  }

  [[no_unique_address]] Nodes nodes_;
  atomic<wait_node*> tail_{nullptr};
  wait_node* holder_ = nullptr;  // The latest holder's node. Guarded by the lock.
  futex_word nodeless_state_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
