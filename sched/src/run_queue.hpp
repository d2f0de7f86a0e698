// A worker's ready fibers, oldest first. Any thread may add to it, and other workers steal from it.
#pragma once

#include <atomic>
#include <cstdint>

#include "context.hpp"
#include "switch_lock.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Fibers in order, linked through `behind`.
class fiber_chain {
 public:
  void push(context& fiber) noexcept {
    fiber.behind = nullptr;
    (first_ != nullptr ? last_->behind : first_) = &fiber;
    last_ = &fiber;
  }

  context* pop() noexcept {
    context* fiber = first_;
    if (fiber != nullptr) first_ = fiber->behind;
    return fiber;
  }

 private:
  context* first_ = nullptr;
  context* last_ = nullptr;
};

// push() and pop() need the lock. The counts may be read without it, as hints.
class run_queue : public switch_lock {
 public:
  // A queue that only one thread uses is never really locked, which halves the cost of a switch.
  explicit run_queue(bool is_shared) noexcept : is_shared_(is_shared) {}

  [[nodiscard]] bool is_shared() const noexcept { return is_shared_; }
  void lock() noexcept {
    if (is_shared_) switch_lock::lock();
  }

  [[nodiscard]] std::uint32_t length() const noexcept { return length_.load(relaxed); }
  // How many fibers have ever left the queue. Wraps.
  [[nodiscard]] std::uint32_t served() const noexcept { return served_.load(relaxed); }

  void push(context& fiber) noexcept {
    fibers_.push(fiber);
    length_.store(length() + 1, relaxed);
  }

  context* pop() noexcept {
    context* fiber = fibers_.pop();
    if (fiber != nullptr) {
      length_.store(length() - 1, relaxed);
      served_.store(served() + 1, relaxed);
    }
    return fiber;
  }

 private:
  static constexpr std::memory_order relaxed = std::memory_order_relaxed;

  const bool is_shared_;
  atomic<std::uint32_t> length_{0};
  atomic<std::uint32_t> served_{0};
  fiber_chain fibers_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
