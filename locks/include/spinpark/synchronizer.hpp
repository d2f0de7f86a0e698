#pragma once

#include <spinpark/version.hpp>

#include <algorithm>
#include <chrono>
#include <cstddef>
#include <iosfwd>
#include <optional>
#include <stop_token>
#include <string>
#include <utility>
#include <vector>

#include <spinpark/detail/queue/acquire.hpp>
#include <spinpark/detail/stop_request.hpp>
#include <spinpark/detail/synchronizer/condition.hpp>
#include <spinpark/detail/synchronizer/state_word.hpp>
#include <spinpark/detail/tracing/annotations.hpp>
#include <spinpark/detail/tracing/misuse.hpp>
#include <spinpark/fairness.hpp>
#include <spinpark/rules.hpp>
#include <spinpark/waiter_id.hpp>

namespace spinpark::inline SPINPARK_ABI {

// A state word and a queue, to build a lock on: `Rules` says when the state may be taken and given
// back, and this does all the waiting. Exclusive and shared waiters share the one queue.
//
// A form with a stop token returns false, without acquiring, once a stop has been requested.
template <synchronizer_rules Rules>
class synchronizer {
  template <class Rep, class Period>
  using duration = std::chrono::duration<Rep, Period>;
  template <class Clock, class Duration>
  using time_point = std::chrono::time_point<Clock, Duration>;
  using hold = detail::hold;

 public:
  using condition = detail::synchronizer_condition<synchronizer>;

  constexpr synchronizer() = default;
  constexpr explicit synchronizer(state_type initial, fairness order = fairness::bounded,
                                  Rules rules = Rules())
      : word_(initial), order_(order), rules_(std::move(rules)) {}
  synchronizer(const synchronizer&) = delete;
  synchronizer& operator=(const synchronizer&) = delete;

  // ---- Exclusive mode. The last to acquire is the owner, until a release frees.

  void acquire(state_type amount = 1) requires exclusive_rules<Rules> {
    take_within<hold::exclusive>(amount, {});
  }

  [[nodiscard]] bool acquire(state_type amount,
                             const std::stop_token& stop) requires exclusive_rules<Rules> {
    return take_unless_stopped<hold::exclusive>(amount, detail::deadline{}, stop);
  }

  [[nodiscard]] bool try_acquire(state_type amount = 1) requires exclusive_rules<Rules> {
    return take_now<hold::exclusive>(amount);
  }

  template <class Rep, class Period, class Stop = detail::no_stop>
  [[nodiscard]] bool try_acquire_for(const duration<Rep, Period>& delay, state_type amount = 1,
                                     const Stop& stop = {}) requires exclusive_rules<Rules> {
    return take_unless_stopped<hold::exclusive>(amount, detail::deadline_after(delay), stop);
  }

  template <class Clock, class Duration, class Stop = detail::no_stop>
  [[nodiscard]] bool try_acquire_until(const time_point<Clock, Duration>& when,
                                       state_type amount = 1,
                                       const Stop& stop = {}) requires exclusive_rules<Rules> {
    return take_unless_stopped<hold::exclusive>(amount, when, stop);
  }

  // Returns the rule's `frees`.
  bool release(state_type amount = 1) requires exclusive_rules<Rules> {
    const bool is_owner = is_held_by_caller();
    // The owner is cleared before the state changes, since the synchronizer may be gone after.
    // If that exchange loses a race, the owner is put back before the rule is asked again.
    std::uintptr_t cleared = 0;
    return word_.release([&](state_type state) {
      if (cleared != 0) owner_.store(std::exchange(cleared, 0), std::memory_order_relaxed);
      const release_step step = rules_.try_release(request{state, amount, is_owner});
      if (step.frees) {
        cleared = owner_.load(std::memory_order_relaxed);
        owner_.store(0, std::memory_order_relaxed);
      }
      return step;
    });
  }

  // ---- Shared mode. A waiter that acquires lets the next one try, so wake-ups cascade.

  void acquire_shared(state_type amount = 1) requires shared_rules<Rules> {
    take_within<hold::shared>(amount, {});
  }

  [[nodiscard]] bool acquire_shared(state_type amount,
                                    const std::stop_token& stop) requires shared_rules<Rules> {
    return take_unless_stopped<hold::shared>(amount, detail::deadline{}, stop);
  }

  [[nodiscard]] bool try_acquire_shared(state_type amount = 1) requires shared_rules<Rules> {
    return take_now<hold::shared>(amount);
  }

  template <class Rep, class Period, class Stop = detail::no_stop>
  [[nodiscard]] bool try_acquire_shared_for(const duration<Rep, Period>& delay,
                                            state_type amount = 1,
                                            const Stop& stop = {}) requires shared_rules<Rules> {
    return take_unless_stopped<hold::shared>(amount, detail::deadline_after(delay), stop);
  }

  template <class Clock, class Duration, class Stop = detail::no_stop>
  [[nodiscard]] bool try_acquire_shared_until(const time_point<Clock, Duration>& when,
                                              state_type amount = 1,
                                              const Stop& stop = {}) requires shared_rules<Rules> {
    return take_unless_stopped<hold::shared>(amount, when, stop);
  }

  bool release_shared(state_type amount = 1) requires shared_rules<Rules> {
    const bool is_owner = is_held_by_caller();
    return word_.release([&](state_type state) {
      return rules_.try_release_shared(request{state, amount, is_owner});
    });
  }

  // ---- The state, outside the rules

  [[nodiscard]] state_type state() const noexcept { return word_.state(); }

  // On success, waiters try again. On failure, `expected` gets the state.
  bool compare_exchange_state(state_type& expected, state_type desired) noexcept {
    const state_type wanted = expected;
    return word_.release([&](state_type state) {
      expected = state;
      return state == wanted ? release_step{desired} : release_step{state, false};
    });
  }

  // ---- Inspection. Exact only while nobody joins or leaves. A newcomer that is still spinning is
  // not yet queued.

  [[nodiscard]] const Rules& rules() const noexcept { return rules_; }
  [[nodiscard]] fairness order() const noexcept { return order_; }

  [[nodiscard]] std::optional<waiter_id> owner() const noexcept {
    const std::uintptr_t id = owner_.load(std::memory_order_relaxed);
    return id != 0 ? std::optional(waiter_id(id)) : std::nullopt;
  }

  // Always exact: only the caller can have written its own id.
  [[nodiscard]] bool is_held_by_caller() const noexcept {
    if constexpr (!exclusive_rules<Rules>) return false;
    const std::uintptr_t id = owner_.load(std::memory_order_relaxed);
    return id != 0 && id == detail::waiter::current().id();
  }

  [[nodiscard]] bool has_contended() const noexcept {
    return has_contended_.load(std::memory_order_relaxed);
  }
  [[nodiscard]] bool has_waiters() const noexcept { return queue_length() != 0; }
  [[nodiscard]] std::size_t queue_length() const noexcept { return queue_.length(); }

  // Each list is in order of arrival.
  [[nodiscard]] std::vector<waiter_id> waiters() const { return queued(std::nullopt); }
  [[nodiscard]] std::vector<waiter_id> exclusive_waiters() const { return queued(hold::exclusive); }
  [[nodiscard]] std::vector<waiter_id> shared_waiters() const { return queued(hold::shared); }

  // The oldest of those with the highest real-time priority.
  [[nodiscard]] std::optional<waiter_id> first_waiter() const noexcept {
    const detail::wait_node* first = detail::next_in_line(queue_);
    if (first == nullptr) return std::nullopt;
    return waiter_id(first->waiter_id.load(std::memory_order_relaxed));
  }

  [[nodiscard]] bool is_queued(waiter_id wanted) const noexcept {
    bool found = false;
    for_each_waiter([&](waiter_id id, hold /*mode*/) { found |= id == wanted; });
    return found;
  }

  // Whether someone else is ahead of the caller. A rule may ask this.
  [[nodiscard]] bool has_queued_predecessors() const noexcept {
    const std::optional<waiter_id> first = first_waiter();
    return first && *first != waiter_id::current();
  }

  [[nodiscard]] bool owns(const condition& candidate) const noexcept {
    return &candidate.lock_ == this;
  }

  // For example "state=1 owner=139711 queued=2".
  [[nodiscard]] std::string to_string() const {
    const std::optional<waiter_id> holder = owner();
    return "state=" + std::to_string(state()) +
           " owner=" + (holder ? std::to_string(holder->value()) : "none") +
           " queued=" + std::to_string(queue_length());
  }

  template <class Traits>
  friend std::basic_ostream<char, Traits>& operator<<(std::basic_ostream<char, Traits>& stream,
                                                      const synchronizer& shown) {
    return stream << shown.to_string().c_str();
  }

 private:
  friend condition;

  template <hold Mode>
  auto claim_for(state_type amount) noexcept {
    const auto rule = [this, amount](state_type state) -> acquire_step {
      const request asked{state, amount, is_held_by_caller()};
      if constexpr (Mode == hold::shared) {
        return rules_.try_acquire_shared(asked);
      } else {
        return rules_.try_acquire(asked);
      }
    };
    return detail::state_claim(word_, rule, Mode == hold::shared);
  }

  [[nodiscard]] detail::wait_subject subject(hold mode) const noexcept {
    constexpr bool is_semaphore = std::is_base_of_v<detail::semaphore_rules, Rules>;
    return {this, &queue_.flags,
            is_semaphore ? detail::lock_kind::semaphore : detail::lock_kind::synchronizer,
            mode == hold::shared ? detail::lock_mode::shared : detail::lock_mode::exclusive};
  }

  template <hold Mode>
  bool record(bool taken) noexcept {
    if (Mode == hold::exclusive && taken) {
      owner_.store(detail::waiter::current().id(), std::memory_order_relaxed);
      queue_.acquisitions.advance();
    }
    return taken;
  }

  // The owner always goes ahead of the queue, which is waiting for it.
  template <hold Mode>
  bool take_now(state_type amount) {
    return (order_ != fairness::fifo || queue_.is_empty() || is_held_by_caller()) &&
           record<Mode>(claim_for<Mode>(amount).try_take());
  }

  template <hold Mode>
  bool take_within(state_type amount, const detail::wait_limit& limit) {
    auto wanted = claim_for<Mode>(amount);
    if ((queue_.admits_newcomer(order_) || is_held_by_caller()) && wanted.try_take()) [[likely]] {
      return record<Mode>(true);
    }
    if (!has_contended()) has_contended_.store(true, std::memory_order_relaxed);
    return record<Mode>(detail::lock_contended(queue_, wanted, order_, limit, subject(Mode))) ||
           take_now<Mode>(amount);
  }

  template <hold Mode, class When, class Stop>
  bool take_unless_stopped(state_type amount, const When& when, const Stop& stop) {
    return detail::wait_unless_stopped(
        stop, when, [&] { word_.stir(); },
        [&](const detail::wait_limit& limit) { return take_within<Mode>(amount, limit); });
  }

  // For a condition's waiter, whose `ticket` a signaller has put in the queue.
  void take_queued(state_type amount, detail::wait_node& ticket) {
    has_contended_.store(true, std::memory_order_relaxed);
    auto wanted = claim_for<hold::exclusive>(amount);
    record<hold::exclusive>(detail::contention(queue_, wanted, order_, {}, subject(hold::exclusive))
                                .acquire_queued(ticket));
  }

  // Newest first.
  template <class Visit>
  void for_each_waiter(Visit visit) const {
    detail::walk(queue_, queue_.tail.load(), [&](const detail::wait_node& node) {
      const bool is_shared = (node.state.load() & detail::node_bit::shared) != 0;
      visit(waiter_id(node.waiter_id.load(std::memory_order_relaxed)),
            is_shared ? hold::shared : hold::exclusive);
    });
  }

  [[nodiscard]] std::vector<waiter_id> queued(std::optional<hold> wanted) const {
    std::vector<waiter_id> found;
    for_each_waiter([&](waiter_id id, hold mode) {
      if (wanted.value_or(mode) == mode) found.push_back(id);
    });
    std::reverse(found.begin(), found.end());
    return found;
  }

  detail::state_word word_{0};
  // Relaxed: the word's own exchanges order one owner's writes before the next's.
  detail::atomic<std::uintptr_t> owner_{0};
  [[no_unique_address]] detail::wait_queue queue_;
  detail::atomic<bool> has_contended_{false};
  fairness order_ = fairness::bounded;
  [[no_unique_address]] Rules rules_{};
};

}  // namespace spinpark::inline SPINPARK_ABI
