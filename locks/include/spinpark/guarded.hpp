#pragma once

#include <spinpark/version.hpp>

#include <chrono>
#include <functional>
#include <mutex>
#include <optional>
#include <shared_mutex>
#include <stop_token>
#include <utility>

#include <spinpark/monitor.hpp>

namespace spinpark::inline SPINPARK_ABI {

// A value that can be reached only while its lock is held.
template <class T, class Mutex = monitor>
class guarded {
 public:
  // Holds the lock until it is destroyed. Only a named handle can be dereferenced with `*`, so that
  // `auto& value = *data.lock()`, which would outlive the lock, does not compile.
  template <class Value, class Hold>
  class [[nodiscard]] handle {
   public:
    Value& operator*() const& noexcept { return *value_; }
    Value& operator*() const&& = delete;
    Value* operator->() const noexcept { return value_; }

    handle(handle&& other) noexcept
        : hold_(std::move(other.hold_)), value_(std::exchange(other.value_, nullptr)) {}

   private:
    friend guarded;
    handle(Hold hold, Value& value) noexcept : hold_(std::move(hold)), value_(&value) {}

    Hold hold_;
    Value* value_;
  };

  using locked = handle<T, std::unique_lock<Mutex>>;
  using const_locked = handle<const T, std::unique_lock<Mutex>>;
  using shared_locked = handle<const T, std::shared_lock<Mutex>>;

  constexpr guarded() = default;
  constexpr explicit guarded(T value) : value_(std::move(value)) {}
  template <class... Arguments>
  constexpr explicit guarded(std::in_place_t /*tag*/, Arguments&&... arguments)
      : value_(std::forward<Arguments>(arguments)...) {}

  locked lock() { return {std::unique_lock(mutex_), value_}; }
  const_locked lock() const { return {std::unique_lock(mutex_), value_}; }
  std::optional<locked> try_lock() SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    return adopt_if(mutex_.try_lock());
  }

  shared_locked lock_shared() const requires requires(Mutex& lockable) { lockable.lock_shared(); }
  { return {std::shared_lock(mutex_), value_}; }

  // Returns a copy of what `use(value)` returns, so that no reference leaves the lock.
  template <class Use>
  auto with_lock(Use&& use) {
    const std::lock_guard held(mutex_);
    return std::invoke(std::forward<Use>(use), value_);
  }

  template <class Use>
  auto with_lock(Use&& use) const {
    const std::lock_guard held(mutex_);
    return std::invoke(std::forward<Use>(use), std::as_const(value_));
  }

  // As monitor's, with a predicate that takes `const T&`.

  template <class Predicate>
  locked lock_when(Predicate is_ready) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    mutex_.lock_when(on_value(is_ready));
    return adopt();
  }

  template <class Predicate>
  std::optional<locked> lock_when(Predicate is_ready, const std::stop_token& stop) {
    return lock_when_until(is_ready, std::chrono::steady_clock::time_point::max(), stop);
  }

  template <class Predicate, class Rep, class Period, class Stop = detail::no_stop>
  std::optional<locked> lock_when_for(Predicate is_ready,
                                      const std::chrono::duration<Rep, Period>& delay,
                                      const Stop& stop = {}) {
    return lock_when_until(is_ready, detail::steady_time_after(delay), stop);
  }

  template <class Predicate, class Clock, class Duration, class Stop = detail::no_stop>
  std::optional<locked> lock_when_until(Predicate is_ready,
                                        const std::chrono::time_point<Clock, Duration>& when,
                                        const Stop& stop = {}) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    return adopt_if(mutex_.lock_when_until(on_value(is_ready), when, stop));
  }

 private:
  friend struct detail::access;

  template <class Predicate>
  auto on_value(Predicate& is_ready) const noexcept {
    return [&] { return std::invoke(is_ready, value_); };
  }

  locked adopt() noexcept { return {std::unique_lock(mutex_, std::adopt_lock), value_}; }
  std::optional<locked> adopt_if(bool is_held) noexcept {
    return is_held ? std::optional<locked>(adopt()) : std::nullopt;
  }

  mutable Mutex mutex_;
  T value_{};
};

}  // namespace spinpark::inline SPINPARK_ABI
