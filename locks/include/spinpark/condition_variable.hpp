#pragma once

#include <chrono>
#include <condition_variable>
#include <mutex>
#include <utility>

#include <spinpark/detail/condition_wait.hpp>
#include <spinpark/mutex.hpp>

namespace spinpark {

using std::cv_status;

// In place of std::condition_variable, for spinpark::mutex.
class condition_variable {
 public:
  constexpr condition_variable() noexcept = default;
  condition_variable(const condition_variable&) = delete;
  condition_variable& operator=(const condition_variable&) = delete;
  ~condition_variable() { core_.drain(); }

  void notify_one() noexcept {
    if (!core_.is_empty()) core_.notify_one(wake_when_mutex_is_free);
  }

  void notify_all() noexcept {
    if (!core_.is_empty()) core_.notify_all(wake_when_mutex_is_free);
  }

  void wait(std::unique_lock<mutex>& lock) noexcept { wait_once(lock, {}); }

  template <class Predicate>
  void wait(std::unique_lock<mutex>& lock, Predicate is_ready) {
    while (!is_ready()) wait(lock);
  }

  template <class Clock, class Duration>
  cv_status wait_until(std::unique_lock<mutex>& lock,
                       const std::chrono::time_point<Clock, Duration>& when) {
    const bool woken = wait_once(lock, detail::deadline_at(when));
    return woken || detail::time_left(when) > 0 ? cv_status::no_timeout : cv_status::timeout;
  }

  template <class Clock, class Duration, class Predicate>
  bool wait_until(std::unique_lock<mutex>& lock,
                  const std::chrono::time_point<Clock, Duration>& when, Predicate is_ready) {
    while (!is_ready()) {
      if (wait_until(lock, when) == cv_status::timeout) return is_ready();
    }
    return true;
  }

  template <class Rep, class Period>
  cv_status wait_for(std::unique_lock<mutex>& lock,
                     const std::chrono::duration<Rep, Period>& delay) {
    return wait_until(lock, detail::steady_time_after(delay));
  }

  template <class Rep, class Period, class Predicate>
  bool wait_for(std::unique_lock<mutex>& lock, const std::chrono::duration<Rep, Period>& delay,
                Predicate is_ready) {
    return wait_until(lock, detail::steady_time_after(delay), std::move(is_ready));
  }

 private:
  friend struct detail::access;

  static bool wake_when_mutex_is_free(detail::wait_node& node) noexcept {
    auto& core = *static_cast<detail::mutex_core*>(node.lock.load(std::memory_order_relaxed));
    return node.has_sleeping_thread() && core.seems_held_by_this_thread() &&
           detail::wake_at_release(node, core.word());
  }

  [[gnu::noinline]] bool wait_once(std::unique_lock<mutex>& lock, detail::deadline until) noexcept {
    detail::abort_on_misuse([&] { return !lock.owns_lock(); },
                            "condition wait without holding the mutex");
    detail::mutex_core& core = detail::access::core(*lock.mutex());
    detail::condition_wait waiting(core_, &core);
    core.unlock();
    const bool woken = waiting.await({until});
    core.relock(fairness::bounded, waiting.owed_wake());
    return woken;
  }

  detail::condition_list core_;
};

}  // namespace spinpark
