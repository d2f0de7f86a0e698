// The slow path of every lock: the protocol that loses no wake-up. wait_policy.hpp has the choices
// that are only about speed.
//
// 1. A newcomer spins, unless the order is strict. On a mutex it may then sleep on the word, once.
// 2. It joins the queue, and waits on its predecessor's node until that one leaves. A real-time
//    waiter does not wait for one of lower priority.
// 3. Now first, it tries the word, spins, sets a sleep bit and sleeps on the word. If newcomers
//    keep beating it, it reserves the next turn.
// 4. It leaves, with or without the lock, which makes its successor first. So shared acquires
//    cascade, and a release needs only the word: one atomic, then a wake on its address.
//
// Every sleep is on a value that holds the sleeper's own sleep bit, in a word whose next change is
// followed by a wake; or it is a nap, which ends by itself.
#pragma once

#include <algorithm>
#include <concepts>
#include <cstdint>
#include <optional>

#include <spinpark/detail/queue/place.hpp>
#include <spinpark/detail/queue/priority_order.hpp>
#include <spinpark/detail/queue/stall_watchdog.hpp>
#include <spinpark/detail/queue/wait_policy.hpp>
#include <spinpark/detail/queue/watchdog_relay.hpp>
#include <spinpark/detail/statistics.hpp>
#include <spinpark/detail/tracing/traced_wait.hpp>
#include <spinpark/detail/wait_limit.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// One attempt to acquire: the rules of a lock, bound to its word and to what is asked for.
template <class Claim>
concept claim = requires(Claim& wanted, std::uint32_t sleep_bit, wait_node& node) {
  // Takes the lock if the rules allow it now. Must not write to the word otherwise.
  { wanted.try_take() } -> std::same_as<bool>;
  // Sets the sleep bit and returns the value to sleep on; empty if the rules now allow the take.
  { wanted.prepare_sleep(sleep_bit) } -> std::same_as<std::optional<std::uint32_t>>;
  { wanted.word().load() } -> std::unsigned_integral;
  // Told that this waiter may have used up a wake; asked whether it has yet to pass that on.
  wanted.note_woken(sleep_bit);
  { wanted.owes_wake() } -> std::same_as<bool>;
  // Called holding the lock, before the waiter that watches `node` becomes first.
  wanted.defer_successor(node);
  { wanted.is_shared() } -> std::same_as<bool>;
};

template <claim Claim, class Policy = wait_policy>
class contention {
 public:
  contention(wait_queue& queue, Claim& wanted, fairness order, const wait_limit& limit,
             const wait_subject& subject) noexcept
      : queue_(queue),
        claim_(wanted),
        limit_(limit),
        order_(order),
        trace_(subject, limit.exists()),
        policy_({queue, priority_, trace_, order, is_mutex, self_.is_fiber(), limit.exists(),
                 wanted.owes_wake()}) {}

  // Returns false if the limit was reached first.
  bool acquire() {
    count(event::contended);
    if (order_ != fairness::fifo && !limit_.is_reached() &&
        policy_.spin_as_newcomer([this] { return claim_.try_take(); })) {
      count(event::spun);
      return trace_.end(true);
    }
    if (is_mutex && sleep_before_queueing()) return trace_.end(true);
    return finish(join_and_wait());
  }

  // For a waiter whose node is in the queue already.
  bool acquire_queued(wait_node& node) { return finish(wait_in_queue(node)); }

 private:
  enum class outcome { taken, gave_up, passed_over };

  static constexpr bool is_mutex = requires { Claim::is_mutex; };

  // A confined process cannot ask for priorities, so its newcomers start in the kernel's queue,
  // which is in their order.
  bool sleep_before_queueing() {
    if (order_ == fairness::fifo || self_.is_fiber() || !queue_.admits_newcomer(order_))
      return false;
    if (is_confined.load(std::memory_order_relaxed)) {
      // A release wakes only one, which may stall. A timer would cost a real-time thread its place.
      const nanoseconds longest = priority_.level() == 0 ? 3 * stall_watchdog::period : end_of_time;
      while (sleep_on_word(longest) && !claim_.owes_wake() && claim_.word().load() != 0) {
      }
    } else if (!has_sleep_bit() && policy_.sleeps_before_queueing() && priority_.level() == 0) {
      sleep_on_word(stall_watchdog::period);
    } else {
      return false;
    }
    if (queue_.admits_newcomer(order_) && !queue_.has_real_time_waiter()) return claim_.try_take();
    pass_wake_on();
    return false;
  }

  // A waiter that was passed as stalled queues again, so that few ever sleep on the word.
  bool finish(outcome result) {
    while (result == outcome::passed_over) result = join_and_wait();
    if (result == outcome::gave_up) count(event::timeout);
    priority_.end_wait(trace_.latest);
    return trace_.end(result == outcome::taken);
  }

  outcome join_and_wait() {
    // Whoever sleeps on the word must not depend on a waiter that is deep in the queue.
    while (claim_.owes_wake()) {
      if (claim_.try_take()) return outcome::taken;
      claim_.prepare_sleep(self_.sleep_bit());
    }
    if (limit_.is_reached()) return outcome::gave_up;
    wait_node* node = process_nodes.take(&queue_, self_.id(),
                                         node_bit::priority(priority_.level()) |
                                             (claim_.is_shared() ? node_bit::shared : 0) |
                                             (limit_.exists() ? 0 : node_bit::endless));
    // With no memory for a node, the word's own protocol is enough.
    if (node == nullptr) return contend_for_word(nullptr, /*has_queued=*/false);
    append(queue_, *node);
    return wait_in_queue(*node);
  }

  outcome wait_in_queue(wait_node& node) {
    queue_place place(queue_, node);
    if (node.priority() != 0) queue_.set_flag(queue_flag::real_time);
    const bool has_queued = place.advance() != nullptr;
    // Those ahead may have come after our last try, and be waiting for what we will do next.
    if (has_queued && order_ == fairness::barging && claim_.try_take()) return outcome::taken;
    if (has_queued && !wait_to_be_first(place)) return outcome::gave_up;
    if (place.was_moved()) claim_.note_woken(self_.sleep_bit());
    const outcome result = contend_for_word(&node, has_queued);
    // A moved waiter must be first when it wakes, or it would take that wake back into the queue.
    if (result == outcome::taken && place.advance() == nullptr && policy_.defers_successor()) {
      claim_.defer_successor(node);
    }
    return result;
  }

  // Returns false if the limit was reached first.
  bool wait_to_be_first(queue_place& place) {
    wait_node* ahead = place.blocker();
    if (ahead == nullptr) return true;
    ahead->successor().store(&place.node(), relaxed);
    stall_watchdog watchdog(queue_, trace_.latest);
    watchdog_relay relay(queue_, place.node(), *ahead, /*watches=*/!self_.is_fiber());
    const auto may_sleep_deeply = [&] {
      return relay.is_covered() || (watchdog.may_sleep_deeply() && !place.is_last());
    };
    const auto has_left = [&] { return (ahead->state.load(relaxed) & node_bit::gone) != 0; };
    policy_.begin_sleep();
    if (is_awake(*ahead)) policy_.spin_behind(has_left);
    while ((ahead = place.blocker()) != nullptr) {
      limit_.announce(*ahead);
      const bool is_deep = may_sleep_deeply();
      std::uint32_t bits = self_.sleep_bit();
      if (is_deep) bits |= node_bit::deep_sleep | (has_had_a_crowd() ? node_bit::crowded : 0);
      const std::uint32_t state = ahead->state.fetch_or(bits) | bits;
      if ((state & (node_bit::gone | node_bit::stalled | node_bit::orphan)) != 0) continue;
      // Pairs with a leaving successor, which swings the tail and then looks for `deep_sleep`.
      if (is_deep && !may_sleep_deeply()) continue;
      if (limit_.is_reached()) return false;
      count(event::parked);
      if (self_.is_fiber()) {
        park(ahead->state, state, limit_.until);
        continue;
      }
      const nanoseconds longest =
          is_deep ? stall_watchdog::deep_sleep_period : watchdog.time_to_next_look(trace_.latest);
      const sleep_end end = trace_.park(
          [&] { return ahead->sleep(state, limit_.until.within(longest, trace_.latest)); });
      relay.end();
      watchdog.look(place.node(), trace_.latest, has_sleep_bit());
      if (end != sleep_end::timed_out && !has_left()) policy_.wait_after_early_wake(has_left);
    }
    policy_.end_sleep(/*was_nap=*/false);
    return true;
  }

  // A hint: whether the owner of `node` is first, or is not asleep on its predecessor's node.
  static bool is_awake(const wait_node& node) noexcept {
    const wait_node* watched = node.previous.load(relaxed);
    return watched == nullptr || (watched->state.load(relaxed) & anyone_asleep) == 0;
  }

  outcome contend_for_word(wait_node* node, bool has_queued) {
    // Runs on every way out, a throwing rule included.
    struct reservation_guard {
      wait_queue& queue;
      ~reservation_guard() { queue.end_reservation(); }
    } const guard{queue_};

    priority_order ranks(queue_);
    if (node != nullptr) wake_successors(*node, policy_.successors_to_wake());
    if (const nanoseconds length = policy_.hold_back(has_queued)) nap(length);
    for (;;) {
      if (node != nullptr) node->beat();
      queue_.front_activity.advance();
      const bool defers = node != nullptr && ranks.must_defer(*node);
      if (!defers && claim_.try_take()) return outcome::taken;
      if (node != nullptr && (node->state.load() & node_bit::stalled) != 0) {
        return outcome::passed_over;
      }
      if (defers) {
        if (!defer(ranks)) return outcome::gave_up;
        continue;
      }
      const bool reserves = order_ == fairness::bounded && policy_.is_out_of_patience();
      if (reserves && queue_.admits_newcomer(order_)) {
        count(event::handoff);
        queue_.reserve_turn();
      }
      if (!limit_.is_reached() && policy_.spin_as_first([this] { return claim_.try_take(); })) {
        return outcome::taken;
      }
      // A spin's reservation would leave a mutex idle while we woke.
      if (!reserves && is_mutex) queue_.end_reservation();
      if (const nanoseconds length = reserves ? 0 : policy_.nap_when_beaten()) {
        nap(length);
        continue;
      }
      policy_.begin_sleep();
      if (!sleep_on_word(end_of_time)) return outcome::gave_up;
      policy_.end_sleep(/*was_nap=*/false);
    }
  }

  // The link is a hint, which may name a node that has moved on; but anyone may rouse a node.
  static void wake_successors(wait_node& own, int count) noexcept {
    const auto wake = [](wait_node& watched) {
      if ((watched.state.load(relaxed) & anyone_asleep) != 0) watched.rouse();
    };
    if (count > 0) wake(own);
    void* next = count > 1 ? own.successor().load(relaxed) : nullptr;
    if (next != nullptr) wake(*static_cast<wait_node*>(next));
  }

  // Lets a waiter of higher priority go first. Returns false if the limit has been reached.
  bool defer(priority_order& ranks) {
    const bool is_free = !claim_.prepare_sleep(self_.sleep_bit());
    const nanoseconds length = ranks.time_to_defer(is_free, now());
    if (!is_free) return sleep_on_word(length);
    pass_wake_on();
    if (limit_.is_reached()) return false;
    const futex_word unchanging{0};
    park(unchanging, 0, deadline::after(length));
    return true;
  }

  // Returns false if the limit has been reached. Any wake that was owed has then been passed on.
  bool sleep_on_word(nanoseconds longest) {
    const std::optional<std::uint32_t> expected = claim_.prepare_sleep(self_.sleep_bit());
    if (!expected) {
      trace_.latest = now();
      return true;
    }
    if (limit_.is_reached()) return false;
    // A stop request stirs the word, but another sleeper can restore its value before we sleep: on
    // a mutex any newcomer, elsewhere hardly ever.
    if (limit_.stop != nullptr) longest = std::min(longest, is_mutex ? 50 * millisecond : second);
    // A claim may also wait for something that no release announces.
    if constexpr (requires { claim_.longest_sleep(); })
      longest = std::min(longest, claim_.longest_sleep());
    count(event::parked);
    if (park(claim_.word(), *expected, limit_.until.within(longest)) == sleep_end::woken) {
      claim_.note_woken(self_.sleep_bit());
    }
    return true;
  }

  void nap(nanoseconds length) {
    count(event::parked);
    policy_.begin_sleep();
    trace_.park([=] { return futex_nap(length); });
    policy_.end_sleep(/*was_nap=*/true);
  }

  template <class Word>
  sleep_end park(const Word& word, std::uint32_t expected, deadline until) {
    return trace_.park([&] { return self_.park(word, expected, until); });
  }

  void pass_wake_on() noexcept {
    if constexpr (is_mutex) claim_.pass_wake_on();
  }

  [[nodiscard]] bool has_sleep_bit() const noexcept {
    return (claim_.word().load() & anyone_asleep) != 0;
  }

  static constexpr std::memory_order relaxed = std::memory_order_relaxed;

  wait_queue& queue_;
  Claim& claim_;
  const wait_limit limit_;
  const waiter self_ = waiter::current();
  const fairness order_;
  traced_wait trace_;
  caller_priority priority_{trace_.latest, self_.is_fiber()};
  Policy policy_;
};

// Out of line, so that fast paths stay small and a profile shows contention under one name.
template <claim Claim>
[[gnu::noinline]] bool lock_contended(wait_queue& queue, Claim& wanted, fairness order,
                                      const wait_limit& limit, const wait_subject& subject) {
  return contention(queue, wanted, order, limit, subject).acquire();
}

// For a queue that belongs to no public lock.
template <claim Claim>
bool lock_contended(wait_queue& queue, Claim& wanted, fairness order, const wait_limit& limit) {
  return lock_contended(queue, wanted, order, limit,
                        {&queue, &queue.flags, lock_kind::synchronizer});
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
