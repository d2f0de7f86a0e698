#pragma once

#include <spinpark/version.hpp>

#include <chrono>
#include <stop_token>

#include <spinpark/detail/condition/wait.hpp>
#include <spinpark/detail/tracing/misuse.hpp>
#include <spinpark/mutex.hpp>

namespace spinpark::inline SPINPARK_ABI {

// A mutex that can wait for a predicate, with no condition variable and nothing to notify.
//
// Each unlock tests the waiters' predicates, oldest first, and wakes the first that holds. That
// waiter's own unlock goes on to the next. So a predicate runs on other threads, under the lock: it
// must be quick, must not block, and must depend only on what the lock protects.
class SPINPARK_CAPABILITY("mutex") monitor : public detail::timed_locking<monitor> {
 public:
  constexpr monitor() noexcept = default;
  monitor(const monitor&) = delete;
  monitor& operator=(const monitor&) = delete;

  using timed_locking::lock;
  void lock() noexcept SPINPARK_ACQUIRE() { core_.lock(order); }
  bool try_lock() noexcept SPINPARK_TRY_ACQUIRE(true) { return core_.try_lock(order); }
  void unlock() noexcept SPINPARK_RELEASE() {
    wake_first_ready();
    core_.unlock();
  }

  // Each of these returns holding the lock with the predicate true, or returns false without it.

  template <class Predicate>
  void lock_when(Predicate is_ready) SPINPARK_ACQUIRE() {
    lock_when_within(is_ready, {});
  }

  template <class Predicate>
  [[nodiscard]] bool lock_when(Predicate is_ready, const std::stop_token& stop)
      SPINPARK_TRY_ACQUIRE(true) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    return lock_when_until(is_ready, std::chrono::steady_clock::time_point::max(), stop);
  }

  template <class Predicate, class Rep, class Period, class Stop = detail::no_stop>
  [[nodiscard]] bool lock_when_for(Predicate is_ready,
                                   const std::chrono::duration<Rep, Period>& delay,
                                   const Stop& stop = {})
      SPINPARK_TRY_ACQUIRE(true) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    return lock_when_until(is_ready, detail::steady_time_after(delay), stop);
  }

  template <class Predicate, class Clock, class Duration, class Stop = detail::no_stop>
  [[nodiscard]] bool lock_when_until(Predicate is_ready,
                                     const std::chrono::time_point<Clock, Duration>& when,
                                     const Stop& stop = {}) SPINPARK_TRY_ACQUIRE(true) {
    return detail::wait_unless_stopped(
        stop, when, [&] { stir(); },
        [&](const detail::wait_limit& limit) { return lock_when_within(is_ready, limit); });
  }

  // For a caller that holds the lock: lets go of it until the predicate is true. It holds the lock
  // again afterwards, even if the predicate throws.
  template <class Predicate>
  void await(Predicate is_ready) SPINPARK_REQUIRES(this) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    while (!is_ready()) wait_once(watch(is_ready), {});
  }

 private:
  friend struct detail::access;
  friend timed_locking;

  static constexpr fairness order = fairness::bounded;

  // Lives on the waiter's stack. Others use it only while its node is in the list.
  struct watcher {
    bool (*test)(void* predicate) noexcept;
    void* predicate;
  };

  // A predicate that throws counts as true, so that its own thread runs it and gets the exception.
  template <class Predicate>
  static watcher watch(Predicate& is_ready) noexcept {
    const auto test = [](void* predicate) SPINPARK_NO_THREAD_SAFETY_ANALYSIS noexcept {
#if defined(__cpp_exceptions)
      try {
        return static_cast<bool>((*static_cast<Predicate*>(predicate))());
      } catch (...) {
        return true;
      }
#else
      return static_cast<bool>((*static_cast<Predicate*>(predicate))());
#endif
    };
    return {test, &is_ready};
  }

  bool lock_within(const detail::wait_limit& limit) noexcept {
    return core_.lock_within(order, limit);
  }
  void stir() noexcept { core_.stir(); }

  void wake_first_ready() noexcept {
    if (watchers_.is_empty()) return;
    watchers_.notify_one([this](detail::wait_node& node) { return core_.adopt_sleeper(node); },
                         [](const detail::wait_node& node) {
                           const auto& waiting =
                               *static_cast<watcher*>(node.lock.load(std::memory_order_relaxed));
                           return waiting.test(waiting.predicate);
                         });
  }

  template <class Predicate>
  bool lock_when_within(Predicate& is_ready,
                        const detail::wait_limit& limit) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    if (!core_.lock_within(order, limit)) return false;
    for (;;) {
      detail::undo_on_throw let_go([&]() SPINPARK_NO_THREAD_SAFETY_ANALYSIS { unlock(); });
      const bool is_true = static_cast<bool>(is_ready());
      if (!is_true && limit.is_reached()) return false;
      let_go.dismiss();
      if (is_true) return true;
      if (!wait_once(watch(is_ready), limit)) return false;
    }
  }

  // Lets go of the lock, and returns whether it has it again.
  [[gnu::noinline]] bool wait_once(watcher waiting_for, const detail::wait_limit& limit) noexcept {
    wake_first_ready();
    detail::condition_wait waiting(watchers_, &waiting_for, detail::listing::required);
    core_.unlock();
    const bool woken = waiting.await(limit);
    if (core_.lock_within(order, limit, waiting.owed_wake())) return true;
    // The holder may be the one that woke us, and so has tested nobody after us. Any waiter will
    // do in our place, since it tests the rest when it lets go.
    if (woken) watchers_.notify_one([](detail::wait_node& /*node*/) { return false; });
    return false;
  }

  detail::mutex_core core_;
  detail::condition_list watchers_;
};

}  // namespace spinpark::inline SPINPARK_ABI
