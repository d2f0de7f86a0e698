// The waiters of a condition variable, oldest first, each sleeping on its own node.
//
// A signaller chooses and unlinks a waiter under the list's lock, lets go of the condition, and
// only then marks the node signalled. A chosen waiter never touches the condition again. So either
// may destroy it as soon as it has seen the other's part.
//
// A signal given to a stalled waiter would be lost to the rest for as long as it stalls. So when
// the signaller cannot tell that the chosen one is running, it puts the next on standby.
#pragma once

#include <algorithm>
#include <cstdint>

#include <spinpark/detail/cache_line.hpp>
#include <spinpark/detail/mutex/word.hpp>
#include <spinpark/detail/node_pool.hpp>
#include <spinpark/detail/spin_budget.hpp>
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
  // A waiter links itself before it releases its lock, so a signaller that has held that lock since
  // will see it. Acquire: pairs with unlink(), for a caller that goes on to destroy the condition.
  [[nodiscard]] bool is_empty() const noexcept {
    return first_.load(std::memory_order_acquire) == nullptr;
  }

  // `before_wake(node)` runs once the condition is let go, while the waiter still cannot return.
  // It returns true if it has arranged the wake-up itself, by moving the sleeper.
  // `is_wanted(node)` runs under the list's lock, which keeps that waiter from returning.
  template <class BeforeWake, class IsWanted = any_waiter>
  [[gnu::noinline]] void notify_one(BeforeWake before_wake, IsWanted is_wanted = {}) noexcept {
    lock_.lock();
    chosen_waiters chosen = choose(/*all=*/false, is_wanted);
    wait_node* heir = first_waiting();
    lock_.unlock();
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
    lock_.lock();
    chosen_waiters chosen = choose(/*all=*/true, any_waiter());
    lock_.unlock();
    while (wait_node* node = chosen.pop()) deliver(*node, before_wake(*node));
  }

  // Returns once no waiter can touch the list again. In a correct program that is at once, or as
  // soon as those who timed out have unlinked themselves, so polling is enough.
  void drain() noexcept {
    for (nanoseconds nap = 20 * microsecond;; nap = std::min(2 * nap, 20 * millisecond)) {
      bool in_use = false;
      for_each(
          [&](const wait_node& node) { in_use |= (node.state.load() & node_bit::orphan) == 0; });
      if (!in_use) return record_new_life(this);
      const futex_word unchanging{0};
      waiter::current().park(unchanging, 0, deadline::after(nap));
    }
  }

  // For a fork child that knows that none of the waiters, nor the lock's holder, came with it.
  void forget_waiters() noexcept {
    first_.store(nullptr, relaxed);
    last_ = nullptr;
    lock_.unlock();
  }

  // Visits the waiters, oldest first, under the list's lock. `visit` must not throw.
  template <class Visit>
  void for_each(Visit visit) const noexcept {
    lock_.lock();
    for (wait_node* node = first_.load(relaxed); node != nullptr; node = node->next.load(relaxed)) {
      visit(*node);
    }
    lock_.unlock();
  }

 private:
  friend class condition_wait;

  // The links are ordered by the lock.
  static constexpr std::memory_order relaxed = std::memory_order_relaxed;

  // Unlinked waiters, chained through nodes that stay the signaller's until each is delivered.
  class chosen_waiters {
   public:
    void push(wait_node& node) noexcept {
      node.next.store(nullptr, relaxed);
      if (last_ != nullptr) last_->next.store(&node, relaxed);
      if (first_ == nullptr) first_ = &node;
      last_ = &node;
    }

    wait_node* pop() noexcept {
      wait_node* node = first_;
      if (node != nullptr) first_ = node->next.load(relaxed);
      return node;
    }

   private:
    wait_node* first_ = nullptr;
    wait_node* last_ = nullptr;
  };

  void link(wait_node& node) noexcept {
    node.next.store(nullptr, relaxed);
    node.previous.store(last_, relaxed);
    (last_ != nullptr ? last_->next : first_).store(&node, relaxed);
    last_ = &node;
  }

  void unlink(wait_node& node) noexcept {
    wait_node* before = node.previous.load(relaxed);
    wait_node* after = node.next.load(relaxed);
    (before != nullptr ? before->next : first_).store(after, std::memory_order_release);
    if (after != nullptr) {
      after->previous.store(before, relaxed);
    } else {
      last_ = before;
    }
  }

  [[nodiscard]] wait_node* first_waiting() const noexcept {
    wait_node* node = first_.load(relaxed);
    while (node != nullptr && (node->state.load() & node_bit::leaving) != 0) {
      node = node->next.load(relaxed);
    }
    return node;
  }

  // An orphan is signalled like any other, but does not count as the one.
  template <class IsWanted>
  chosen_waiters choose(bool all, IsWanted is_wanted) noexcept {
    chosen_waiters chosen;
    wait_node* next = first_.load(relaxed);
    const wait_node* oldest_sleeper = nullptr;
    int woken = 0;
    while (wait_node* node = next) {
      prefetch_for_write(node);
      next = node->next.load(relaxed);
      std::uint32_t state = node->state.load();
      if ((state & node_bit::orphan) == 0 && !is_wanted(*node)) continue;
      while ((state & node_bit::leaving) == 0 &&
             !node->state.compare_exchange_weak(state, state | node_bit::chosen)) {
      }
      if ((state & node_bit::leaving) != 0) continue;
      unlink(*node);
      chosen.push(*node);
      if ((state & node_bit::orphan) != 0) continue;
      if (++woken == 1 && (state & anyone_asleep) != 0) oldest_sleeper = node;
      if (!all) break;
    }
    if (woken != 0)
      spin_.record(oldest_sleeper == nullptr || waited_briefly(*oldest_sleeper, woken));
    return chosen;
  }

  static bool waited_briefly(const wait_node& node, int crowd) noexcept {
    const std::uint32_t waited = microsecond_stamp(now()) - node.start_microseconds.load(relaxed);
    return condition_spin_budget::is_short(waited * microsecond, crowd);
  }

  // Returns whether the waiter is known to be on its way. The node may be recycled after this.
  static bool deliver(wait_node& node, bool was_moved) noexcept {
    return node.wake_watcher(node.state.fetch_or(node_bit::signalled)) || was_moved;
  }

  // Runs without the lock, through pointers that may be stale, so it gives up after a few.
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

  atomic<wait_node*> first_{nullptr};
  wait_node* last_ = nullptr;
  mutable brief_lock lock_;
  condition_spin_budget spin_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
