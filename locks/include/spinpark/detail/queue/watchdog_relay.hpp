// Spares those who join a long queue their turn as stall watchdog, which would wake each of them
// once for nothing.
//
// Every 32nd arrival is a timekeeper: it watches, and when it first wakes it rouses whoever is last
// by then. So a newcomer may sleep deeply at once while two timekeepers have yet to wake: two,
// because one may stall. Each arrival learns of them from its predecessor's node. What it reads
// there may be stale, and is trusted only if those nodes say that they are timekeepers of this
// queue now.
#pragma once

#include <cstdint>

#include <spinpark/detail/queue/place.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class watchdog_relay {
 public:
  watchdog_relay(wait_queue& queue, wait_node& own, wait_node& ahead, bool watches) noexcept
      : queue_(queue), own_(own) {
    if (ahead.previous.load(relaxed) == nullptr) return;  // A short queue pays nothing.
    const std::uint32_t arrival = ahead.arrival().load(relaxed) + 1;
    wait_node* newer = ahead.newer_timekeeper().load(relaxed);
    wait_node* older = ahead.older_timekeeper().load(relaxed);
    if (watches && arrival % spacing == 0) {
      is_timekeeper_ = true;
      own.state.fetch_or(node_bit::timekeeper);
      older = newer;
      newer = &own;
    } else if (newer != older) {
      relied_on_ = {newer, older};
    }
    own.arrival().store(arrival, relaxed);
    own.newer_timekeeper().store(newer, relaxed);
    own.older_timekeeper().store(older, relaxed);
  }
  watchdog_relay(const watchdog_relay&) = delete;
  watchdog_relay& operator=(const watchdog_relay&) = delete;
  ~watchdog_relay() { end(); }

  // Ask again after setting `deep_sleep`. That pairs with end(), which clears its bit and then
  // looks.
  [[nodiscard]] bool is_covered() const noexcept {
    return is_on_watch(relied_on_.older) && is_on_watch(relied_on_.newer);
  }

  // Call after a sleep. From then on the waiter neither covers others nor is covered.
  void end() noexcept {
    relied_on_ = {};
    if (!is_timekeeper_) return;
    is_timekeeper_ = false;
    own_.state.fetch_and(~node_bit::timekeeper);
    if (wait_node* last = queue_.tail.load()) recall_to_watch(*last);
  }

 private:
  static constexpr std::uint32_t spacing = 32;
  static constexpr std::memory_order relaxed = std::memory_order_relaxed;

  struct timekeepers {
    const wait_node* newer = nullptr;
    const wait_node* older = nullptr;
  };

  [[nodiscard]] bool is_on_watch(const wait_node* node) const noexcept {
    constexpr std::uint32_t bits = node_bit::timekeeper | node_bit::stalled | node_bit::orphan;
    return node != nullptr && (node->state.load() & bits) == node_bit::timekeeper &&
           node->home.load() == &queue_;
  }

  wait_queue& queue_;
  wait_node& own_;
  timekeepers relied_on_;
  bool is_timekeeper_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
