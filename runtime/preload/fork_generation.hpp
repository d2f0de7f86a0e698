// A number that differs between a process and each of its ancestors, however it was forked.
// Fork handlers cannot give that: _Fork() and clone() run none, and others' run before ours.
#pragma once

#include <atomic>
#include <cstdint>

#include <spinpark/detail/platform.hpp>

namespace spinpark::detail {

class fork_generation {
 public:
  // Never zero. It stays the same if the kernel cannot wipe a page on fork.
  std::uint32_t current() noexcept {
    std::atomic<std::uint32_t>* wiped = wiped_on_fork_.load(std::memory_order_acquire);
    if (wiped == nullptr) return first;
    std::uint32_t generation = wiped->load(std::memory_order_relaxed);
    if (generation != 0) return generation;
    const std::uint32_t next = newest_.fetch_add(1) + 1;
    return wiped->compare_exchange_strong(generation, next) ? next : generation;
  }

  void start() noexcept {
    auto* wiped = static_cast<std::atomic<std::uint32_t>*>(map_memory(sizeof newest_));
    if (wiped == nullptr) return;
    system_call(SYS_madvise, argument(wiped), sizeof newest_, MADV_WIPEONFORK);
    wiped->store(first, std::memory_order_relaxed);
    wiped_on_fork_.store(wiped, std::memory_order_release);  // Pairs with current().
  }

 private:
  static constexpr std::uint32_t first = 1;

  std::atomic<std::atomic<std::uint32_t>*> wiped_on_fork_{nullptr};
  std::atomic<std::uint32_t> newest_{first};
};

inline constinit fork_generation process_generation;

}  // namespace spinpark::detail
