// Fiber stacks: mapped many at a time, each above a guard, and reused.
#pragma once

#include <array>
#include <cstddef>
#include <vector>

#include "switch_lock.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// A stack is known by its lowest usable address.
class stack_pool {
 public:
  // Wide, so that a large frame does not step over it. A guard takes no memory.
  static constexpr std::size_t guard_size = 64 * 1024;

  explicit stack_pool(std::size_t stack_size);
  stack_pool(const stack_pool&) = delete;
  stack_pool& operator=(const stack_pool&) = delete;
  ~stack_pool();

  [[nodiscard]] std::size_t stack_size() const noexcept { return stack_size_; }

  // Throws std::system_error if the kernel will give no more.
  std::byte* take();
  void give_back(std::byte* stack) noexcept;

 private:
  static constexpr std::size_t stacks_per_slab = 32;
  // Free stacks beyond these return their memory to the kernel.
  static constexpr std::size_t most_warm = 2048;

  [[nodiscard]] std::size_t slab_size() const noexcept {
    return stacks_per_slab * (guard_size + stack_size_);
  }
  void add_slab();

  const std::size_t stack_size_;
  switch_lock lock_;
  // Room is reserved in both, so that giving a stack back cannot fail.
  std::vector<std::byte*> warm_;
  std::vector<std::byte*> cold_;
  std::vector<void*> slabs_;
};

// A few stacks that one worker can reuse without a lock.
class stack_cache {
 public:
  explicit stack_cache(stack_pool& pool) noexcept : pool_(pool) {}

  std::byte* take() { return count_ != 0 ? stacks_[--count_] : pool_.take(); }

  void give_back(std::byte* stack) noexcept {
    if (count_ == stacks_.size()) return pool_.give_back(stack);
    stacks_[count_++] = stack;
  }

 private:
  stack_pool& pool_;
  std::size_t count_ = 0;
  std::array<std::byte*, 16> stacks_{};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
