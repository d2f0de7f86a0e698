// One wait on a condition_list: arrive, let the caller release its lock, spin, sleep, finish.
#pragma once

#include <cstdint>

#include <spinpark/detail/condition/list.hpp>
#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/spinning.hpp>
#include <spinpark/detail/statistics.hpp>
#include <spinpark/detail/tracing/recording.hpp>
#include <spinpark/detail/wait_limit.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// `required` is for a condition whose users inspect its waiters. Such a waiter waits for the list's
// lock, both to arrive and to leave, and polls if it has no node.
enum class listing { optional, required };

// Has no destructor, because thread cancellation may skip it: exactly one of await() and abandon()
// must run to its end.
class condition_wait {
 public:
  // Call holding the user's lock. `lock` is for the signaller's before_wake.
  condition_wait(condition_list& list, void* lock, listing kind = listing::optional) noexcept
      : list_(list), kind_(kind) {
    count(event::condition_wait);
    if (!is_confined.load(std::memory_order_relaxed) && enlist(lock)) return;
    if (kind_ == listing::optional) unlisted_value_ = list_.unlisted_.arrive(self_.sleep_bit());
  }

  // Returns false if the limit ended the wait. `sleep` stands for waiter::park().
  template <class Sleep>
  bool await(const wait_limit& limit, Sleep sleep) {
    recorded_.begin({&list_, nullptr, lock_kind::condition}, start_, limit.exists());
    if (spins_) spin(limit);
    // A thread that has just found itself to be real-time wakes spuriously, to be listed anew.
    const bool woken = node_ == nullptr ? sleep_unlisted(limit, sleep)
                                        : is_listed_too_low() || sleep_listed(limit, sleep);
    recorded_.end(woken);
    if (unlisted_value_ != 0) list_.unlisted_.remove_user();
    const bool was_chosen = node_ != nullptr && finish(woken);
    if (is_first_wait_) {
      record_wait_for_new_event(was_chosen && (last_state_ & node_bit::long_wait) == 0);
    }
    return was_chosen || woken;
  }

  bool await(const wait_limit& limit) {
    return await(limit, [this](const futex_word& word, std::uint32_t expected, deadline until) {
      return self_.park(word, expected, until);
    });
  }

  // Ends a wait that will not return normally. A signal that it may have been given goes to the
  // others. The condition may be destroyed by now, so listed ones are found through the pool.
  void abandon() noexcept {
    recorded_.end(/*succeeded=*/false);
    if (unlisted_value_ != 0) {
      if (list_.unlisted_.was_signalled())
        list_.notify_one([](wait_node& /*node*/) { return false; });
      list_.unlisted_.remove_user();
    }
    if (node_ == nullptr) return;
    if (!finish(/*was_short=*/false) && (last_state_ & node_bit::standby) == 0) return;
    process_nodes.for_each_in_use([this](wait_node& node) {
      if (node.home.load() != &list_) return;
      node.state.fetch_or(node_bit::recalled);
      node.rouse();
    });
  }

  // After the wait: whether a signaller chose this waiter,
  [[nodiscard]] bool was_signalled() const noexcept {
    return (last_state_ & node_bit::chosen) != 0;
  }

  // and the sleep bit that it owes the mutex if it was moved there, or zero.
  [[nodiscard]] std::uint32_t owed_wake() const noexcept {
    return (last_state_ & node_bit::moved) != 0 ? self_.sleep_bit() : 0;
  }

 private:
  static constexpr nanoseconds standby_period = 50 * millisecond;
  static constexpr std::uint32_t wakes = node_bit::chosen | node_bit::recalled;

  bool lock_list() noexcept {
    if (kind_ == listing::optional) return list_.lock_.try_lock();
    list_.lock_.lock();
    return true;
  }

  bool enlist(void* lock) noexcept {
    const bool can_spin = may_spin() && !self_.is_fiber();
    is_first_wait_ = can_spin && list_.history_.is_blank();
    spins_ = can_spin && spins_pay_for(list_.history_) && priority_.seems_ordinary();
    const int level = spins_ ? 0 : priority_.level();
    wait_node* node = process_nodes.take(&list_, self_.id(), node_bit::priority(level));
    if (node == nullptr) return spins_ = false;
    node->lock.store(lock, std::memory_order_relaxed);
    node->start_microseconds.store(microsecond_stamp(start_), std::memory_order_relaxed);
    if (!lock_list()) {
      node_pool::recycle(*node);
      return spins_ = false;
    }
    has_company_ = list_.has_listed();
    list_.link(*node, level);
    list_.unlock();
    node_ = node;
    return true;
  }

  void spin(const wait_limit& limit) noexcept {
    spin_for_event(start_, has_company_, priority_, [&] {
      constexpr std::uint32_t ends = node_bit::signalled | node_bit::recalled;
      return (node_->state.load(std::memory_order_relaxed) & ends) != 0 || limit.is_reached();
    });
  }

  bool is_listed_too_low() noexcept {
    return spins_ && (node_->state.load(std::memory_order_relaxed) & wakes) == 0 &&
           priority_.level() != 0;
  }

  template <class Sleep>
  bool sleep_listed(const wait_limit& limit, Sleep sleep) {
    deadline standby_end;
    limit.announce(*node_);
    while ((node_->state.load() & wakes) == 0) {
      const std::uint32_t state = node_->state.fetch_or(self_.sleep_bit()) | self_.sleep_bit();
      if ((state & wakes) != 0) break;
      if (limit.is_reached()) return false;
      deadline until = limit.until;
      if ((state & node_bit::standby) != 0 && covered_waiter_is_idle(*node_)) {
        if (standby_end.has_passed()) {
          count(event::stall);
          break;
        }
        if (standby_end.is_never()) standby_end = deadline::after(standby_period);
        until = until.within(standby_period);
      } else {
        standby_end = {};
      }
      will_park();
      sleep(node_->state, state, until);
      priority_.end_wait(now());
    }
    return true;
  }

  template <class Sleep>
  bool sleep_unlisted(const wait_limit& limit, Sleep sleep) {
    if (kind_ == listing::required) {  // Nothing can signal it, but waking spuriously is allowed.
      const futex_word unchanging{0};
      sleep(unchanging, 0, limit.until.within(millisecond));
      return !limit.is_reached();
    }
    // A stop request has no node to rouse.
    const nanoseconds longest = limit.stop != nullptr ? standby_period : end_of_time;
    while (!list_.unlisted_.has_ended(unlisted_value_)) {
      if (limit.is_reached()) return false;
      will_park();
      const deadline until = limit.until.within(longest);
      if (sleep(list_.unlisted_.word(), unlisted_value_, until) == sleep_end::woken) break;
    }
    return true;
  }

  void will_park() noexcept {
    count(event::condition_parked);
    recorded_.will_park();
  }

  // Takes the node out of use. Returns whether a signaller got to it first.
  bool finish(bool was_short) noexcept {
    std::uint32_t state = node_->state.load();
    while ((state & node_bit::chosen) == 0 &&
           !node_->state.compare_exchange_weak(state, state | node_bit::leaving)) {
    }
    last_state_ = state;
    if ((state & node_bit::chosen) != 0) {
      last_state_ = await_delivery();
      node_pool::recycle(*node_);
    } else if (lock_list()) {  // Still linked, so drain() keeps the condition alive.
      list_.unlink(*node_);
      list_.history_.record(was_short);
      list_.unlock();
      node_pool::recycle(*node_);
    } else {
      list_.leave_behind(*node_);
    }
    return (last_state_ & wakes) != 0;
  }

  // The signaller is a few instructions from done, unless it is waking others or was preempted.
  [[nodiscard]] std::uint32_t await_delivery() const noexcept {
    constexpr int spins = 50;
    for (int tries = 0;; ++tries) {
      std::uint32_t state = node_->state.load();
      if ((state & node_bit::signalled) != 0) return state;
      if (tries < spins && spins_) {
        pause_cpu();
        continue;
      }
      state = node_->state.fetch_or(self_.sleep_bit()) | self_.sleep_bit();
      if ((state & node_bit::signalled) == 0) self_.park(node_->state, state);
    }
  }

  const waiter self_ = waiter::current();
  condition_list& list_;
  const listing kind_;
  const nanoseconds start_ = now();
  caller_priority priority_{start_, self_.is_fiber()};
  wait_node* node_ = nullptr;
  std::uint32_t unlisted_value_ = 0;  // Zero unless it is one of the unlisted.
  recorded_wait recorded_;
  std::uint32_t last_state_ = 0;
  bool has_company_ = false;
  bool is_first_wait_ = false;
  bool spins_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
