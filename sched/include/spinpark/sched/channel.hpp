#pragma once

#include <spinpark/version.hpp>

#include <cstddef>
#include <mutex>
#include <optional>
#include <stdexcept>
#include <utility>
#include <vector>

#include <spinpark/condition_variable.hpp>
#include <spinpark/mutex.hpp>
#include <spinpark/sched/limit.hpp>

namespace spinpark::inline SPINPARK_ABI::sched {

// A bounded first-in, first-out queue between any mix of fibers and threads.
// A push that fails leaves its value untouched.
template <class T>
class channel {
 public:
  explicit channel(std::size_t capacity) : slots_(capacity) {
    if (capacity == 0) throw std::invalid_argument("spinpark::sched::channel: capacity is zero");
  }

  // Waits for room. Returns false if the channel is closed, or the limit comes first.
  bool push(const T& value, const limit& within = {}) { return put(value, &within); }
  bool push(T&& value, const limit& within = {}) { return put(std::move(value), &within); }
  [[nodiscard]] bool try_push(const T& value) { return put(value, nullptr); }
  [[nodiscard]] bool try_push(T&& value) { return put(std::move(value), nullptr); }

  // Waits for a value. Empty if the channel is closed and drained, or the limit comes first.
  [[nodiscard]] std::optional<T> pop(const limit& within = {}) { return take(&within); }
  [[nodiscard]] std::optional<T> try_pop() { return take(nullptr); }

  // Fails every push from now on, waiting ones too. What is in the channel can still be popped.
  void close() noexcept {
    const std::lock_guard held(mutex_);
    is_closed_ = true;
    pushers_.turn.notify_all();
    poppers_.turn.notify_all();
  }

  [[nodiscard]] bool is_closed() const noexcept {
    const std::lock_guard held(mutex_);
    return is_closed_;
  }

  [[nodiscard]] std::size_t size() const noexcept {
    const std::lock_guard held(mutex_);
    return size_;
  }

  [[nodiscard]] std::size_t capacity() const noexcept { return slots_.size(); }

 private:
  // Those who wait at one end. Only one is called at a time, and it calls the next if it leaves
  // something for it to do. So a burst of pushes costs one wake-up, not one each.
  struct waiting_line {
    condition_variable turn;
    std::size_t waiting = 0;
    bool is_called = false;

    void call_one() noexcept {
      if (waiting == 0 || is_called) return;
      is_called = true;
      turn.notify_one();
    }
  };

  // Holds the mutex for one operation, and calls waiters however that ends: T may throw.
  struct visit {
    explicit visit(channel& visited) noexcept : host(visited), held(visited.mutex_) {}
    ~visit() {
      if (host.has_value()) host.poppers_.call_one();
      if (host.has_room()) host.pushers_.call_one();
    }

    channel& host;
    std::unique_lock<mutex> held;
  };

  [[nodiscard]] bool has_room() const noexcept { return size_ < slots_.size(); }
  [[nodiscard]] bool has_value() const noexcept { return size_ != 0; }

  [[nodiscard]] std::size_t wrapped(std::size_t index) const noexcept {
    return index < slots_.size() ? index : index - slots_.size();
  }

  template <class CanProceed>
  [[gnu::noinline]] void wait_in(waiting_line& line, visit& current, const limit& within,
                                 CanProceed can_proceed) {
    ++line.waiting;
    line.turn.wait_until(current.held, within.stop_token(), within.time(), [&] {
      line.is_called = false;
      return is_closed_ || can_proceed();
    });
    --line.waiting;
  }

  template <class Value>
  bool put(Value&& value, const limit* within) {
    visit current(*this);
    if (!has_room() && within != nullptr) {
      wait_in(pushers_, current, *within, [this] { return has_room(); });
    }
    if (is_closed_ || !has_room()) return false;
    slots_[wrapped(oldest_ + size_)].emplace(std::forward<Value>(value));
    ++size_;
    return true;
  }

  std::optional<T> take(const limit* within) {
    visit current(*this);
    if (!has_value() && within != nullptr) {
      wait_in(poppers_, current, *within, [this] { return has_value(); });
    }
    return has_value() ? take_oldest() : std::nullopt;
  }

  std::optional<T> take_oldest() {
    std::optional<T> value(std::move(slots_[oldest_]));
    slots_[oldest_].reset();
    oldest_ = wrapped(oldest_ + 1);
    --size_;
    return value;
  }

  mutable mutex mutex_;
  std::vector<std::optional<T>> slots_;
  std::size_t oldest_ = 0;
  std::size_t size_ = 0;
  bool is_closed_ = false;
  waiting_line pushers_;
  waiting_line poppers_;
};

}  // namespace spinpark::inline SPINPARK_ABI::sched
