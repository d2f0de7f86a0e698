// The waiters of a condition variable, by priority and then by age, each sleeping on its own node.
//
// A signaller chooses and unlinks a waiter under the list's lock, lets go of the condition, and
// only then marks the node signalled. A chosen waiter never touches the condition again. So either
// may destroy it as soon as it has seen the other's part.
//
// A signal given to a stalled waiter would be lost to the rest for as long as it stalls. So when
// the signaller cannot tell that the chosen one is running, it puts the next on standby.
//
// Nobody waits for the list's lock, whose holder may have stalled too. Without it a signaller
// recalls waiters where they stand, a new waiter goes unlisted, and one that leaves lets the holder
// unlink its node.
#pragma once

#include <algorithm>
#include <cstdint>

#include <spinpark/detail/cache_domain.hpp>
#include <spinpark/detail/cache_line.hpp>
#include <spinpark/detail/condition/list_lock.hpp>
#include <spinpark/detail/condition/unlisted.hpp>
#include <spinpark/detail/event_history.hpp>
#include <spinpark/detail/node_pool.hpp>
#include <spinpark/detail/thread_history.hpp>
#include <spinpark/detail/tracing/recording.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

inline std::uint32_t microsecond_stamp(nanoseconds time) noexcept {
  return static_cast<std::uint32_t>(time / microsecond);
}

// Whether the waiter that `node` stands by for has yet to act on its signal.
inline bool covered_waiter_is_idle(const wait_node& node) noexcept {
  const wait_node* covered = node.covers.load();
  return covered != nullptr &&
         covered->pulse.load(std::memory_order_relaxed) == node.covered_pulse.load();
}

// Zeroed memory is an empty list, and an empty list holds no pointer.
class condition_list {
  struct any_waiter {
    bool operator()(const wait_node& /*node*/) const noexcept { return true; }
  };

 public:
  // A waiter arrives before it releases its lock, so a signaller that has held that lock since will
  // see it.
  [[nodiscard]] bool is_empty() const noexcept { return !has_listed() && unlisted_.is_empty(); }

  // Whether nobody can touch the condition again. In this order: a waiter takes the lock, or counts
  // itself as a user, before its node is unlinked.
  [[nodiscard]] bool is_idle() const noexcept {
    return !has_listed() && !lock_.is_held() && !unlisted_.has_users();
  }

  // `before_wake(node)` runs once the condition is let go, while the waiter still cannot return.
  // It returns true if it has arranged the wake-up itself, by moving the sleeper.
  // `is_wanted(node)` runs under the list's lock. A waiter that is recalled meets neither.
  template <class BeforeWake, class IsWanted = any_waiter>
  [[gnu::noinline]] void notify_one(BeforeWake before_wake, IsWanted is_wanted = {}) noexcept {
    wait_node* heir = nullptr;
    node_chain chosen = take_waiters(/*all=*/false, is_wanted, heir);
    while (wait_node* node = chosen.pop()) {
      const std::uint32_t state = node->state.load();
      // A waiter that was standing by leaves that duty to the next.
      const bool hands_on = (state & node_bit::standby) != 0 && covered_waiter_is_idle(*node);
      wait_node* covered = hands_on ? node->covers.load() : node;
      const std::uint32_t pulse =
          hands_on ? node->covered_pulse.load() : node->pulse.load(std::memory_order_relaxed);
      const bool reached = deliver(*node, before_wake(*node));
      if ((hands_on || !reached) && (state & node_bit::orphan) == 0) {
        put_on_standby(heir, covered, pulse);
      }
    }
  }

  template <class BeforeWake>
  [[gnu::noinline]] void notify_all(BeforeWake before_wake) noexcept {
    wait_node* heir = nullptr;
    node_chain chosen = take_waiters(/*all=*/true, any_waiter(), heir);
    int moved = 0;
    while (wait_node* node = chosen.pop()) {
      const bool was_moved = before_wake(*node);
      deliver(*node, was_moved);
      if (was_moved) ++moved;
    }
    plan_wakes(moved);
  }

  // Returns once nobody can touch the condition again. In a correct program that is at once, or as
  // soon as those who were woken or timed out have run, so polling is enough.
  void drain() noexcept {
    if (!is_idle()) wait_until_unused();
    record_new_life(this);
  }

  // For a fork child that knows that none of the waiters, nor the lock's holder, came with it.
  void forget_waiters() noexcept {
    first_.store(nullptr, relaxed);
    lock_.reset();
    unlisted_.reset();
  }

  // Visits the listed waiters in order, under the list's lock. `visit` must not throw.
  template <class Visit>
  void for_each(Visit visit) noexcept {
    lock_.lock();
    for (wait_node* node = first_.load(relaxed); node != nullptr; node = node->next.load(relaxed)) {
      visit(*node);
    }
    unlock();
  }

 private:
  friend class condition_wait;

  static constexpr std::memory_order relaxed = std::memory_order_relaxed;
  static constexpr std::uint32_t is_spoken_for =
      node_bit::chosen | node_bit::leaving | node_bit::recalled;

  // Unlinked nodes, which are their taker's until it delivers or recycles them. They keep `next`,
  // for a signaller that is walking the list without the lock.
  class node_chain {
   public:
    void push(wait_node& node) noexcept {
      node.previous.store(nullptr, relaxed);
      if (last_ != nullptr) last_->previous.store(&node, relaxed);
      if (first_ == nullptr) first_ = &node;
      last_ = &node;
    }

    wait_node* pop() noexcept {
      wait_node* node = first_;
      if (node != nullptr) first_ = node->previous.load(relaxed);
      return node;
    }

   private:
    wait_node* first_ = nullptr;
    wait_node* last_ = nullptr;
  };

  // Acquire: pairs with unlink(), for a caller that goes on to destroy the condition.
  [[nodiscard]] bool has_listed() const noexcept {
    return first_.load(std::memory_order_acquire) != nullptr;
  }

  // ---- Under the lock. The first node's `previous` is the last node. The forward links are stored
  // with release, for recall().

  void link(wait_node& node, int priority) noexcept {
    wait_node* first = first_.load(relaxed);
    wait_node* before = first != nullptr ? first->previous.load(relaxed) : nullptr;
    wait_node* after = nullptr;
    while (priority != 0 && before != nullptr && before->priority() < priority) {
      after = before;
      before = after != first ? after->previous.load(relaxed) : nullptr;
    }
    wait_node* follower = after != nullptr ? after : first;
    node.previous.store(follower != nullptr ? follower->previous.load(relaxed) : &node, relaxed);
    node.next.store(after, std::memory_order_release);
    if (follower != nullptr) follower->previous.store(&node, relaxed);
    (before != nullptr ? before->next : first_).store(&node, std::memory_order_release);
  }

  void unlink(wait_node& node) noexcept {
    wait_node* first = first_.load(relaxed);
    wait_node* before = node.previous.load(relaxed);
    wait_node* after = node.next.load(relaxed);
    (after != nullptr ? after : first)->previous.store(before, relaxed);
    (&node != first ? before->next : first_).store(after, std::memory_order_release);
  }

  // Nodes are recycled only after the release, which recall() relies on.
  void unlock() noexcept {
    node_chain left_behind;
    while (!lock_.try_unlock()) {
      for (wait_node* node = first_.load(relaxed); node != nullptr;
           node = node->next.load(relaxed)) {
        if ((node->state.load() & node_bit::gone) == 0) continue;
        unlink(*node);
        left_behind.push(*node);
      }
    }
    while (wait_node* node = left_behind.pop()) node_pool::recycle(*node);
  }

  [[nodiscard]] wait_node* first_waiting() const noexcept {
    wait_node* node = first_.load(relaxed);
    while (node != nullptr && (node->state.load() & is_spoken_for) != 0) {
      node = node->next.load(relaxed);
    }
    return node;
  }

  // An orphan is signalled like any other, but does not count as the one.
  template <class IsWanted>
  node_chain choose(bool all, IsWanted is_wanted) noexcept {
    node_chain chosen;
    wait_node* oldest_sleeper = nullptr;
    int woken = 0;
    for (wait_node* node = first_.load(relaxed); node != nullptr; node = node->next.load(relaxed)) {
      prefetch_for_write(node);
      std::uint32_t state = node->state.load();
      if ((state & node_bit::orphan) == 0 && !is_wanted(*node)) continue;
      while ((state & is_spoken_for) == 0 &&
             !node->state.compare_exchange_weak(state, state | node_bit::chosen)) {
      }
      if ((state & is_spoken_for) != 0) continue;
      unlink(*node);
      chosen.push(*node);
      if ((state & node_bit::orphan) != 0) continue;
      if (++woken == 1 && (state & anyone_asleep) != 0) oldest_sleeper = node;
      if (!all) break;
    }
    if (woken == 0) return chosen;
    const bool was_short = oldest_sleeper == nullptr || waited_briefly(*oldest_sleeper, woken);
    // A waiter cannot judge this, since it would count the time that it takes to wake.
    if (!was_short && history_.is_blank()) {
      node_chain rest = chosen;
      while (wait_node* node = rest.pop()) node->state.fetch_or(node_bit::long_wait);
    }
    history_.record(was_short);
    return chosen;
  }

  // On a large machine, spinning for a large crowd's turns gains nothing over being woken for them.
  static bool waited_briefly(const wait_node& node, int crowd) noexcept {
    constexpr int largest_crowd = 48;
    if (crowd > largest_crowd && has_many_cpus()) return false;
    const std::uint32_t waited = microsecond_stamp(now()) - node.start_microseconds.load(relaxed);
    return event_history::is_short(waited * microsecond, crowd);
  }

  // ---- Without the lock

  // Wakes the waiters that are not the caller's to deliver to, and returns the rest. `heir` is the
  // next in line.
  template <class IsWanted>
  node_chain take_waiters(bool all, IsWanted is_wanted, wait_node*& heir) noexcept {
    const auto wake_unlisted = [&] {
      if (!all) return unlisted_.wake_one();
      unlisted_.wake_all();
      return false;
    };
    if (!has_listed()) {
      if (!unlisted_.is_empty()) wake_unlisted();
      return {};
    }
    bool is_locked = unlisted_.is_empty() && lock_.try_lock();
    if (!is_locked) {
      // Whoever is woken in here could otherwise destroy the condition under us.
      unlisted_.add_user();
      bool is_done = !unlisted_.is_empty() && wake_unlisted();
      while (!is_done && !(is_locked = lock_.try_lock())) is_done = recall(all);
      unlisted_.remove_user();
      if (is_done) return {};
    }
    const node_chain chosen = choose(all, is_wanted);
    if (!all) heir = first_waiting();
    unlock();
    return chosen;
  }

  // Wakes listed waiters while another thread holds the lock: all, or up to the first that is sure
  // to run. Returns false if that hold ended meanwhile, since the walk may then have strayed.
  bool recall(bool all) noexcept {
    const std::uint32_t hold = lock_.hold();
    if (hold == 0) return false;
    for (wait_node* node = first_.load(); node != nullptr && lock_.hold() == hold;
         node = node->next.load()) {
      const std::uint32_t state = node->state.fetch_or(node_bit::recalled);
      if ((state & is_spoken_for) == 0 && node->wake_watcher(state) && !all) break;
    }
    return lock_.hold() == hold;
  }

  // For a waiter that is `leaving`, so still linked, and cannot have the lock.
  void leave_behind(wait_node& node) noexcept {
    unlisted_.add_user();
    node.state.fetch_or(node_bit::gone);
    lock_.request_tidying();
    if (lock_.try_lock()) unlock();  // Or the holder will see the request.
    unlisted_.remove_user();
  }

  // Returns whether the waiter is known to be on its way. The node may be recycled after this.
  static bool deliver(wait_node& node, bool was_moved) noexcept {
    return node.wake_watcher(node.state.fetch_or(node_bit::signalled)) || was_moved;
  }

  // A wake is slow, so the release leaves half of a crowd to the first that it wakes. But two
  // wakers would outrun a mutex that has to cross between many chiplets.
  static void plan_wakes(int moved) noexcept {
    constexpr int crowd = 8;
    if (moved < crowd || !has_many_cpus() || moved > 4 * usable_cpus.load(relaxed)) return;
    own_history().sleepers_to_wake.store(count_cache_domains() > 2 ? moved : moved / 2 + 1,
                                         relaxed);
  }

  // Goes through pointers that may be stale, so it gives up after a few.
  void put_on_standby(wait_node* heir, wait_node* covered, std::uint32_t pulse) const noexcept {
    constexpr int most_heirs = 64;
    for (int tried = 0; tried < most_heirs && heir != nullptr && heir->home.load() == this;
         ++tried) {
      heir->covers.store(covered);
      heir->covered_pulse.store(pulse);
      if ((heir->state.fetch_or(node_bit::standby) & anyone_asleep) == 0 || heir->rouse()) return;
      heir->state.fetch_or(thread_asleep);  // Or the next signaller would take it for awake.
      heir = heir->next.load(relaxed);
    }
  }

  [[gnu::noinline]] void wait_until_unused() noexcept {
    for (nanoseconds nap = 20 * microsecond;; nap = std::min(2 * nap, 20 * millisecond)) {
      bool is_listed = false;
      for_each(
          [&](const wait_node& node) { is_listed |= (node.state.load() & node_bit::orphan) == 0; });
      if (!is_listed && !unlisted_.has_users() && !lock_.is_held()) return;
      const futex_word unchanging{0};
      waiter::current().park(unchanging, 0, deadline::after(nap));
    }
  }

  atomic<wait_node*> first_{nullptr};
  list_lock lock_;
  unlisted_waiters unlisted_;
  event_history history_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
