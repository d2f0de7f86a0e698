// One wait on a condition_list: link, let the caller release its lock, spin, sleep, finish.
#pragma once

#include <cstdint>

#include <spinpark/detail/condition/list.hpp>
#include <spinpark/detail/statistics.hpp>
#include <spinpark/detail/tracing/recording.hpp>
#include <spinpark/detail/wait_limit.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Has no destructor, because thread cancellation may skip it: exactly one of await() and abandon()
// must run to its end.
class condition_wait {
 public:
  // Call holding the user's lock. `lock` is for the signaller's before_wake.
  condition_wait(condition_list& list, void* lock) noexcept
      : list_(list), node_(process_nodes.take(&list, self_.id())), start_(now()) {
    count(event::condition_wait);
    if (node_ == nullptr) return;
    node_->lock.store(lock, std::memory_order_relaxed);
    node_->start_microseconds.store(microsecond_stamp(start_), std::memory_order_relaxed);
    list.lock_.lock();
    has_company_ = !list.is_empty();
    spins_ = may_spin() && !self_.is_fiber() && list.spin_.pays();
    list.link(*node_);
    list.lock_.unlock();
  }

  // Returns false if the limit ended the wait. `sleep` stands for waiter::park().
  template <class Sleep>
  bool await(const wait_limit& limit, Sleep sleep) {
    if (node_ == nullptr) return await_without_node(limit, sleep);
    recorded_.begin({&list_, nullptr, lock_kind::condition}, start_, limit.exists());
    if (spins_) spin(limit);
    const bool woken = sleep_until_woken(limit, sleep);
    recorded_.end(woken);
    return finish(woken) || woken;
  }

  bool await(const wait_limit& limit) {
    return await(limit, [this](const futex_word& word, std::uint32_t expected, deadline until) {
      self_.park(word, expected, until);
    });
  }

  // Ends a wait that will not return normally. A signal that it was given goes to the others. The
  // condition may be destroyed by now, so they are found through the pool.
  void abandon() noexcept {
    recorded_.end(/*succeeded=*/false);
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

  // With no memory there is no way to be signalled, but waking spuriously is allowed.
  template <class Sleep>
  static bool await_without_node(const wait_limit& limit, Sleep sleep) {
    const futex_word unchanging{0};
    sleep(unchanging, 0, limit.until.within(millisecond));
    return !limit.is_reached();
  }

  void spin(const wait_limit& limit) const noexcept {
    spin_for_event(start_, has_company_, [&] {
      return (node_->state.load(std::memory_order_relaxed) & node_bit::signalled) != 0 ||
             limit.is_reached();
    });
  }

  template <class Sleep>
  bool sleep_until_woken(const wait_limit& limit, Sleep sleep) {
    constexpr std::uint32_t wakes = node_bit::chosen | node_bit::recalled;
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
      count(event::condition_parked);
      recorded_.will_park();
      sleep(node_->state, state, until);
    }
    return true;
  }

  // Takes the node out of use. Returns whether a signaller chose it first.
  bool finish(bool was_short) noexcept {
    std::uint32_t state = node_->state.load();
    while ((state & node_bit::chosen) == 0 &&
           !node_->state.compare_exchange_weak(state, state | node_bit::leaving)) {
    }
    if ((state & node_bit::chosen) != 0) {
      state = await_delivery();
    } else {
      // Still linked, so drain() keeps the condition alive until this unlock.
      list_.lock_.lock();
      list_.unlink(*node_);
      list_.spin_.record(was_short);
      list_.lock_.unlock();
    }
    last_state_ = state;
    node_pool::recycle(*node_);
    return was_signalled();
  }

  // The signaller is a few instructions from done, unless it is waking others or was preempted.
  [[nodiscard]] std::uint32_t await_delivery() const noexcept {
    constexpr int spins = 50;
    for (int tries = 0;; ++tries) {
      std::uint32_t state = node_->state.load();
      if ((state & node_bit::signalled) != 0) return state;
      if (tries < spins && may_spin()) {
        pause_cpu();
        continue;
      }
      state = node_->state.fetch_or(self_.sleep_bit()) | self_.sleep_bit();
      if ((state & node_bit::signalled) == 0) self_.park(node_->state, state);
    }
  }

  const waiter self_ = waiter::current();
  condition_list& list_;
  wait_node* const node_;
  const nanoseconds start_;
  recorded_wait recorded_;
  std::uint32_t last_state_ = 0;
  bool has_company_ = false;
  bool spins_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
