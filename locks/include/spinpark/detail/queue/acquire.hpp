// The slow path of every lock: spin, queue, and when first in the queue, contend for the word.
//
// 1. A newcomer spins briefly, unless the order of the lock or its spin budget says not to. On a
//    mutex whose next release would wake nobody, it then sleeps on the word, once.
// 2. It joins the queue, and sleeps on its predecessor's node until that one leaves.
// 3. Now first, it tries the word, spins, sets a sleep bit and sleeps on the word. If newcomers
//    keep beating it, it reserves the next turn. Until then it naps, if the lock is brisk.
// 4. It leaves, with or without the lock, which makes its successor first. So shared acquires
//    cascade, and a release needs only the word: one atomic, then a wake on its address.
#pragma once

#include <algorithm>
#include <concepts>
#include <cstdint>
#include <optional>

#include <spinpark/detail/queue/lock_spin.hpp>
#include <spinpark/detail/queue/patrol_relay.hpp>
#include <spinpark/detail/queue/stall_patrol.hpp>
#include <spinpark/detail/queue/turnover.hpp>
#include <spinpark/detail/queue/wait_queue.hpp>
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

template <claim Claim>
class contention {
 public:
  contention(wait_queue& queue, Claim& wanted, fairness order, const wait_limit& limit,
             const wait_subject& subject) noexcept
      : queue_(queue),
        claim_(wanted),
        limit_(limit),
        order_(order),
        trace_(subject, limit.exists()) {}

  // Returns false if the limit was reached first.
  bool acquire() {
    count(event::contended);
    if (order_ != fairness::fifo && spin(/*is_first=*/false)) {
      count(event::spun);
      return trace_.end(true);
    }
    if constexpr (is_mutex) {
      if (should_understudy() && understudy()) return trace_.end(true);
    }
    return finish(join_and_wait());
  }

  // For a waiter whose node is in the queue already.
  bool acquire_queued(wait_node& node) { return finish(wait_in_queue(node)); }

 private:
  enum class outcome { taken, gave_up, passed_over };

  // How long the first waiter lets newcomers go ahead.
  static constexpr nanoseconds patience = 500 * microsecond;
  static constexpr bool is_mutex = requires { Claim::is_mutex; };

  // Understudies and naps trade a mutex's order for speed, and are about the kernel's scheduling.
  [[nodiscard]] bool may_bend_order() const noexcept {
    return is_mutex && order_ != fairness::fifo && !self_.is_fiber();
  }

  // With a queue and no sleep bit, the first waiter has been woken and may be waiting for a CPU.
  // If all who came meanwhile queued behind it, the lock and their CPUs would idle until it ran.
  [[nodiscard]] bool should_understudy() const noexcept {
    return may_bend_order() && !queue_.is_empty() && queue_.admits_newcomer(order_) &&
           !queue_.has_flag(queue_flag::spinners) &&
           (claim_.word().load(std::memory_order_relaxed) & anyone_asleep) == 0;
  }

  bool understudy() {
    sleep_on_word(stall_patrol::period);
    if (queue_.admits_newcomer(order_)) return claim_.try_take();
    claim_.pass_wake_on();  // Taking the lock would pay that debt too, but the turn is reserved.
    return false;
  }

  // A waiter that was passed as stalled queues again, so that few ever sleep on the word.
  bool finish(outcome result) {
    while (result == outcome::passed_over) result = join_and_wait();
    if (result == outcome::gave_up) count(event::timeout);
    return trace_.end(result == outcome::taken);
  }

  outcome join_and_wait() {
    // Whoever sleeps on the word must not depend on a waiter that is deep in the queue.
    while (claim_.owes_wake()) {
      if (claim_.try_take()) return outcome::taken;
      claim_.prepare_sleep(self_.sleep_bit());
    }
    if (limit_.is_reached()) return outcome::gave_up;
    wait_node* node =
        process_nodes.take(&queue_, self_.id(), claim_.is_shared() ? node_bit::shared : 0);
    if (node == nullptr) return contend_for_word(nullptr, /*spins_first=*/false);
    queue_.append(*node);
    return wait_in_queue(*node);
  }

  outcome wait_in_queue(wait_node& node) {
    queue_place place(queue_, node);
    const bool is_first = place.advance() == nullptr;
    // Those ahead may have come after our last try, and be waiting for what we will do next.
    if (!is_first && order_ == fairness::barging && claim_.try_take()) return outcome::taken;
    const turnover while_queued(queue_, trace_.latest);
    if (!wait_to_be_first(place)) return outcome::gave_up;
    if (place.was_moved()) claim_.note_woken(self_.sleep_bit());
    // In a convoy every holder hands over to a sleeper, and then has to sleep itself. Nobody is
    // ever beaten, so the successor is woken while we hold the lock, to find it taken and nap.
    const bool is_convoy =
        !is_first && (!spins() || queue_.spin.has_failed()) && may_nap(while_queued);
    // A newcomer that came straight to the front has only just spun.
    const outcome result =
        contend_for_word(&node, !is_first || order_ == fairness::fifo, is_convoy);
    if (result == outcome::taken && !is_convoy) claim_.defer_successor(node);
    return result;
  }

  // A fiber parks for less than a spin costs, and the holder may be waiting for its worker.
  [[nodiscard]] bool spins() const noexcept { return may_spin() && !self_.is_fiber(); }

  bool spin(bool is_first) {
    if (!spins() || limit_.is_reached()) return false;
    if (is_first) trace_.latest = now();
    return spin_for_lock(queue_, order_, is_first, trace_.latest,
                         [this] { return claim_.try_take(); });
  }

  // In strict order the second waiter is next for certain, so its spin is as good as the first's.
  void spin_behind(const wait_node& ahead) noexcept {
    if (order_ != fairness::fifo || !spins() || ahead.previous.load() != nullptr) return;
    const nanoseconds end = now() + queue_.spin.allowance();
    while ((ahead.state.load(std::memory_order_relaxed) & node_bit::gone) == 0 &&
           trace_.latest < end) {
      pause_cpu();
      trace_.latest = now();
    }
  }

  bool wait_to_be_first(queue_place& place) {
    wait_node* ahead = place.advance();
    if (ahead == nullptr) return true;
    spin_behind(*ahead);
    stall_patrol patrol(queue_, trace_.latest);
    patrol_relay relay(queue_, place.node(), *ahead, /*patrols=*/!self_.is_fiber());
    const auto may_doze = [&] {
      return relay.is_covered() || (patrol.may_doze() && !place.is_last());
    };
    while ((ahead = place.advance()) != nullptr) {
      limit_.announce(*ahead);
      const bool dozes = may_doze();
      std::uint32_t bits = self_.sleep_bit();
      if (dozes) bits |= node_bit::dozing | (has_had_a_crowd() ? node_bit::crowded : 0);
      const std::uint32_t state = ahead->state.fetch_or(bits) | bits;
      if ((state & (node_bit::gone | node_bit::stalled | node_bit::orphan)) != 0) continue;
      // Pairs with a leaving successor, which swings the tail and then looks for `dozing`.
      if (dozes && !may_doze()) continue;
      if (limit_.is_reached()) return false;
      count(event::parked);
      if (self_.is_fiber()) {
        park(ahead->state, state, limit_.until);
        continue;
      }
      const nanoseconds longest =
          dozes ? stall_patrol::dozing_period : patrol.time_to_next_look(trace_.latest);
      trace_.park([&] { return ahead->sleep(state, limit_.until.within(longest, trace_.latest)); });
      relay.end();
      patrol.look(place.node(), trace_.latest, (claim_.word().load() & anyone_asleep) != 0);
    }
    return true;
  }

  // `node` is null when memory ran out. The word's own protocol is then enough.
  outcome contend_for_word(wait_node* node, bool spins_first, bool naps = false) {
    // Runs on every way out, a throwing rule included.
    struct reservation_guard {
      wait_queue& queue;
      ~reservation_guard() { queue.end_reservation(); }
    } const guard{queue_};

    const nanoseconds start = trace_.latest;
    for (;; spins_first = true) {
      if (node != nullptr) node->beat();
      queue_.front_activity.advance();
      if (claim_.try_take()) return outcome::taken;
      if (node != nullptr && (node->state.load() & node_bit::stalled) != 0) {
        return outcome::passed_over;
      }
      const bool is_patient = trace_.latest - start < patience;
      if (!is_patient) reserve_turn();
      if (spins_first && spin(/*is_first=*/true)) return outcome::taken;
      const turnover while_asleep(queue_, trace_.latest);
      if (naps && is_patient) {
        nap(while_asleep);
      } else if (!sleep_on_word(end_of_time)) {
        return outcome::gave_up;
      }
      naps = may_nap(while_asleep);
    }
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
    // a mutex any understudy, elsewhere hardly ever.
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

  [[nodiscard]] bool may_nap(const turnover& lately) const noexcept {
    return may_bend_order() && !limit_.exists() && lately.was_brisk(trace_.latest) &&
           process_naps.pays(trace_.latest);
  }

  // Sleeps with no sleep bit, so that the holders run on without system calls.
  void nap(const turnover& meanwhile) {
    constexpr nanoseconds length = 100 * microsecond;
    const nanoseconds before = trace_.latest;
    count(event::parked);
    trace_.park([] { return futex_nap(length); });
    process_naps.record(meanwhile.was_brisk(trace_.latest), before, trace_.latest);
  }

  template <class Word>
  sleep_end park(const Word& word, std::uint32_t expected, deadline until) {
    return trace_.park([&] { return self_.park(word, expected, until); });
  }

  void reserve_turn() noexcept {
    if (order_ != fairness::bounded || !queue_.admits_newcomer(order_)) return;
    count(event::handoff);
    queue_.reserve_turn();
  }

  wait_queue& queue_;
  Claim& claim_;
  const wait_limit limit_;
  const waiter self_ = waiter::current();
  const fairness order_;
  traced_wait trace_;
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
