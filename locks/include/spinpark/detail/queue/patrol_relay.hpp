// Spares those who join a long queue their turn on the stall patrol, which would wake each of them
// once for nothing.
//
// Every 32nd arrival is a lookout: it patrols, and when it first wakes it rouses whoever is last by
// then. So a newcomer may doze at once while two lookouts have yet to wake: two, because one may
// stall. Each arrival learns of them from its predecessor's node. What it reads there may be stale,
// and is trusted only if those nodes say that they are lookouts of this queue now.
#pragma once

#include <cstdint>

#include <spinpark/detail/queue/place.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class patrol_relay {
 public:
  patrol_relay(wait_queue& queue, wait_node& own, wait_node& ahead, bool patrols) noexcept
      : queue_(queue), own_(own) {
    if (ahead.previous.load(relaxed) == nullptr) return;  // A short queue pays nothing.
    const std::uint32_t arrival = ahead.arrival().load(relaxed) + 1;
    wait_node* newer = ahead.newer_lookout().load(relaxed);
    wait_node* older = ahead.older_lookout().load(relaxed);
    if (patrols && arrival % spacing == 0) {
      is_lookout_ = true;
      own.state.fetch_or(node_bit::lookout);
      older = newer;
      newer = &own;
    } else if (newer != older) {
      relied_on_ = {newer, older};
    }
    own.arrival().store(arrival, relaxed);
    own.newer_lookout().store(newer, relaxed);
    own.older_lookout().store(older, relaxed);
  }
  patrol_relay(const patrol_relay&) = delete;
  patrol_relay& operator=(const patrol_relay&) = delete;
  ~patrol_relay() { end(); }

  // Ask again after setting `dozing`. That pairs with end(), which clears its bit and then looks.
  [[nodiscard]] bool is_covered() const noexcept {
    return is_on_watch(relied_on_.older) && is_on_watch(relied_on_.newer);
  }

  // Call after a sleep. From then on the waiter neither covers others nor is covered.
  void end() noexcept {
    relied_on_ = {};
    if (!is_lookout_) return;
    is_lookout_ = false;
    own_.state.fetch_and(~node_bit::lookout);
    if (wait_node* last = queue_.tail.load()) recall_to_patrol(*last);
  }

 private:
  static constexpr std::uint32_t spacing = 32;
  static constexpr std::memory_order relaxed = std::memory_order_relaxed;

  struct lookouts {
    const wait_node* newer = nullptr;
    const wait_node* older = nullptr;
  };

  [[nodiscard]] bool is_on_watch(const wait_node* node) const noexcept {
    constexpr std::uint32_t bits = node_bit::lookout | node_bit::stalled | node_bit::orphan;
    return node != nullptr && (node->state.load() & bits) == node_bit::lookout &&
           node->home.load() == &queue_;
  }

  wait_queue& queue_;
  wait_node& own_;
  lookouts relied_on_;
  bool is_lookout_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
