// The slow path of every lock: spin, queue, and when first in the queue, contend for the word.
//
// 1. A newcomer spins briefly, unless the order of the lock or its spin budget says not to.
// 2. It joins the queue, and sleeps on its predecessor's node until that one leaves.
// 3. Now first, it tries the word, spins, sets a sleep bit and sleeps on the word. If newcomers
//    keep beating it, it reserves the next turn.
// 4. It leaves, with or without the lock, which makes its successor first. So shared acquires
//    cascade, and a release needs only the word: one atomic, then a wake on its address.
#pragma once

#include <algorithm>
#include <concepts>
#include <cstdint>
#include <optional>

#include <spinpark/detail/stall_patrol.hpp>
#include <spinpark/detail/statistics.hpp>
#include <spinpark/detail/wait_limit.hpp>
#include <spinpark/detail/wait_queue.hpp>

namespace spinpark::detail {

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
  contention(wait_queue& queue, Claim& wanted, fairness order, const wait_limit& limit) noexcept
      : queue_(queue), claim_(wanted), limit_(limit), order_(order) {}

  // Returns false if the limit was reached first.
  bool acquire() {
    count(event::contended);
    if (order_ != fairness::fifo && spin(/*is_first=*/false)) {
      count(event::spun);
      return true;
    }
    // Whoever sleeps on the word must not depend on a waiter that is deep in the queue.
    while (claim_.owes_wake()) {
      if (claim_.try_take()) return true;
      claim_.prepare_sleep(self_.sleep_bit());
    }
    if (limit_.is_reached()) return give_up();
    wait_node* node =
        process_nodes.take(&queue_, self_.id(), claim_.is_shared() ? node_bit::shared : 0);
    if (node == nullptr) return contend_for_word(nullptr, /*spins_first=*/false);
    queue_.append(*node);
    return acquire_queued(*node);
  }

  // For a waiter whose node is in the queue already.
  bool acquire_queued(wait_node& node) {
    queue_place place(queue_, node);
    // A newcomer that came straight to the front has only just spun.
    const bool spins_first = place.advance() != nullptr || order_ == fairness::fifo;
    if (!wait_to_be_first(place)) return give_up();
    if (place.was_moved()) claim_.note_woken(self_.sleep_bit());
    if (!contend_for_word(&node, spins_first)) return false;
    claim_.defer_successor(node);
    return true;
  }

 private:
  // How long the first waiter lets newcomers go ahead.
  static constexpr nanoseconds patience = 500 * microsecond;
  static constexpr nanoseconds first_pause = 50;
  static constexpr nanoseconds longest_pause = 400;
  // A lock that is re-taken this often is better left on one core, since moving it and its data
  // takes longer. Spinners then look seldom, and step in only when their time is up.
  static constexpr nanoseconds hot_turnover = 100;
  static constexpr nanoseconds hot_pause = 2 * microsecond;

  static bool give_up() noexcept {
    count(event::timeout);
    return false;
  }

  bool spin(bool is_first) {
    if (!may_spin() || limit_.is_reached()) return false;
    const nanoseconds allowance = queue_.spin.allowance();
    const nanoseconds start = now();
    nanoseconds time = start;
    nanoseconds pause = first_pause;
    std::uint8_t acquisitions = queue_.acquisitions.read();
    int last_tries = 8;
    for (;;) {
      time = pause_for(time, pause);
      const bool is_reserved = !queue_.admits_newcomer(order_);
      if (is_reserved && !is_first) return false;
      const std::uint8_t latest = queue_.acquisitions.read();
      const auto turns = static_cast<std::uint8_t>(latest - acquisitions);
      acquisitions = latest;
      const bool time_is_up = time - start >= allowance;
      if (!time_is_up && !is_reserved && turns > 1 && turns * hot_turnover > pause) {
        pause = std::min(4 * pause, hot_pause);
        continue;
      }
      if (claim_.try_take()) {
        queue_.spin.record_success(time - start);
        return true;
      }
      // A lock that is changing hands is worth a few more tries; a holder that sits on it is not.
      if (time_is_up && (turns == 0 || --last_tries == 0)) break;
      pause = time_is_up ? first_pause : std::min(2 * pause, longest_pause);
    }
    queue_.spin.record_failure();
    return false;
  }

  // In strict order the second waiter is next for certain, so its spin is as good as the first's.
  void spin_behind(const wait_node& ahead) const noexcept {
    if (order_ != fairness::fifo || !may_spin() || ahead.previous.load() != nullptr) return;
    const nanoseconds end = now() + queue_.spin.allowance();
    while ((ahead.state.load(std::memory_order_relaxed) & node_bit::gone) == 0 && now() < end) {
      cpu_relax();
    }
  }

  bool wait_to_be_first(queue_place& place) {
    wait_node* ahead = place.advance();
    if (ahead == nullptr) return true;
    spin_behind(*ahead);
    stall_patrol patrol(queue_);
    while ((ahead = place.advance()) != nullptr) {
      limit_.announce(*ahead);
      const bool dozes = patrol.may_doze() && !place.is_last();
      const std::uint32_t bits = self_.sleep_bit() | (dozes ? node_bit::dozing : 0);
      const std::uint32_t state = ahead->state.fetch_or(bits) | bits;
      if ((state & (node_bit::gone | node_bit::stalled | node_bit::orphan)) != 0) continue;
      // Pairs with a leaving successor, which swings the tail and then looks for `dozing`.
      if (dozes && place.is_last()) continue;
      if (limit_.is_reached()) return false;
      count(event::parked);
      if (self_.is_fiber()) {
        self_.park(ahead->state, state, limit_.until);
        continue;
      }
      const nanoseconds nap = dozes ? stall_patrol::dozing_period : patrol.time_to_next_look();
      self_.park(ahead->state, state, limit_.until.within(nap));
      patrol.look(place.node(), (claim_.word().load() & anyone_asleep) != 0);
    }
    return true;
  }

  // `node` is null when memory ran out. The word's own protocol is then enough.
  bool contend_for_word(wait_node* node, bool spins_first) {
    // Runs on every way out, a throwing rule included.
    struct reservation_guard {
      wait_queue& queue;
      ~reservation_guard() { queue.end_reservation(); }
    } const guard{queue_};

    const nanoseconds start = now();
    for (;;) {
      if (node != nullptr) node->beat();
      queue_.front_activity.advance();
      if (claim_.try_take()) return true;
      if (spins_first) {
        if (now() - start >= patience) reserve_turn();
        if (spin(/*is_first=*/true)) return true;
      }
      const std::optional<std::uint32_t> expected = claim_.prepare_sleep(self_.sleep_bit());
      if (!expected) continue;
      if (limit_.is_reached()) return give_up();
      count(event::parked);
      if (self_.park(claim_.word(), *expected, sleep_deadline()) == sleep_end::woken) {
        claim_.note_woken(self_.sleep_bit());
      }
      spins_first = true;
    }
  }

  // A stop request stirs the word, but another sleeper on a mutex can restore its value before we
  // sleep. That is rare, so a long nap is enough to bound the delay.
  [[nodiscard]] deadline sleep_deadline() const noexcept {
    nanoseconds nap = limit_.stop != nullptr ? second : end_of_time;
    // A claim may also wait for something that no release announces.
    if constexpr (requires { claim_.longest_sleep(); }) nap = std::min(nap, claim_.longest_sleep());
    return nap != end_of_time ? limit_.until.within(nap) : limit_.until;
  }

  void reserve_turn() noexcept {
    if (order_ != fairness::bounded || !queue_.admits_newcomer(order_)) return;
    count(event::handoff);
    queue_.turn_reserved.store(true, std::memory_order_relaxed);
  }

  wait_queue& queue_;
  Claim& claim_;
  const wait_limit limit_;
  const waiter self_ = waiter::current();
  const fairness order_;
};

// Out of line, so that fast paths stay small and a profile shows contention under one name.
template <claim Claim>
[[gnu::noinline]] bool lock_contended(wait_queue& queue, Claim& wanted, fairness order,
                                      const wait_limit& limit) {
  return contention(queue, wanted, order, limit).acquire();
}

}  // namespace spinpark::detail
