// Where wait nodes come from: slabs of doubling size, mapped on demand and never unmapped. The
// preload's first slabs are in its own data. A linked library's cannot be, since it may be unloaded
// while another still holds a stale pointer.
//
// A node is free when its `home` is null. There is no free list, so there is no ABA problem, no
// lock to hold across fork, and no per-thread cache to drain at thread exit. A node may be recycled
// by code in another library, which has a pool of its own.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/wait_node.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class node_pool {
 public:
  static constexpr std::size_t first_slab_size = 64;
  using three_slabs = std::array<wait_node, 7 * first_slab_size>;

  constexpr node_pool() noexcept = default;
  constexpr explicit node_pool(three_slabs& nodes) noexcept
      : slabs_{{nodes.data(), &nodes[slab_size(0)], &nodes[slab_size(0) + slab_size(1)]}} {}

  // Null when memory is exhausted: the caller must then wait without a node.
  wait_node* take(const void* home, std::uintptr_t waiter_id, std::uint32_t state = 0) noexcept {
    wait_node* node = find_free(home, waiter_id);
    if (node != nullptr) {
      node->waiter_id.store(waiter_id, std::memory_order_relaxed);
      // Release: whoever meets this through a stale pointer sees that the last use has ended.
      node->state.store(state, std::memory_order_release);
    }
    return node;
  }

  static void recycle(wait_node& node) noexcept {
    node.beat();
    node.previous.store(nullptr, std::memory_order_relaxed);
    // Release: pairs with the acquire in probe(), ending this use before the next begins.
    node.home.store(nullptr, std::memory_order_release);
  }

  template <class Visit>
  void for_each_in_use(Visit visit) noexcept {
    const std::size_t slab_count = mapped_slabs();
    for (std::size_t slab = 0; slab < slab_count; ++slab) {
      wait_node* nodes = slabs_[slab].load(std::memory_order_acquire);
      for (std::size_t index = 0; index < slab_size(slab); ++index) {
        if (nodes[index].home.load(std::memory_order_acquire) != nullptr) visit(nodes[index]);
      }
    }
  }

  [[nodiscard]] std::size_t capacity() const noexcept {
    return slab_size(mapped_slabs()) - slab_size(0);
  }

 private:
  static constexpr std::size_t probes_per_slab = 32;
  static constexpr std::size_t slab_limit = 22;

  static constexpr std::size_t slab_size(std::size_t slab) noexcept {
    return first_slab_size << slab;
  }

  [[nodiscard]] std::size_t mapped_slabs() const noexcept {
    std::size_t slab = 0;
    while (slab < slab_limit && slabs_[slab].load(std::memory_order_acquire) != nullptr) ++slab;
    return slab;
  }

  // The newest slab first: it is half the pool, so it is the likeliest to have room.
  wait_node* find_free(const void* home, std::uintptr_t waiter_id) noexcept {
    for (;;) {
      const std::size_t slab_count = mapped_slabs();
      for (std::size_t slab = slab_count; slab-- > 0;) {
        if (wait_node* node = probe(slab, home, waiter_id)) return node;
      }
      if (!grow(slab_count)) return nullptr;
    }
  }

  // A waiter starts at the same node every time, so that node tends to be in its core's cache.
  wait_node* probe(std::size_t slab, const void* home, std::uintptr_t waiter_id) noexcept {
    constexpr std::uint64_t golden_ratio = 0x9e3779b97f4a7c15;
    const std::uint64_t hash = (waiter_id ^ (waiter_id >> 23)) * golden_ratio;
    const std::uint64_t stride = (hash >> 20) | 1;
    wait_node* nodes = slabs_[slab].load(std::memory_order_acquire);
    for (std::size_t step = 0; step < probes_per_slab; ++step) {
      wait_node& node = nodes[((hash >> 36) + step * stride) & (slab_size(slab) - 1)];
      const void* free = nullptr;
      if (node.home.load(std::memory_order_relaxed) == nullptr &&
          node.home.compare_exchange_strong(free, home, std::memory_order_acquire)) {
        return &node;
      }
    }
    return nullptr;
  }

  bool grow(std::size_t slab) noexcept {
    if (slab == slab_limit || is_confined.load(std::memory_order_relaxed)) return false;
    auto* nodes = static_cast<wait_node*>(map_memory(slab_size(slab) * sizeof(wait_node)));
    if (nodes == nullptr) return false;
    // The loser of a race keeps its mapping, since munmap is not ours to call. It is never touched,
    // so it costs addresses and no memory.
    wait_node* none = nullptr;
    slabs_[slab].compare_exchange_strong(none, nodes, std::memory_order_release,
                                         std::memory_order_relaxed);
    return true;
  }

  std::array<atomic<wait_node*>, slab_limit> slabs_{};
};

#if defined(SPINPARK_DETAIL_PRELOAD)
[[gnu::visibility("hidden")]] inline constinit node_pool::three_slabs first_nodes{};
[[gnu::visibility("hidden")]] inline constinit node_pool process_nodes{first_nodes};
#else
[[gnu::visibility("hidden")]] inline constinit node_pool process_nodes;
#endif

}  // namespace spinpark::inline SPINPARK_ABI::detail
