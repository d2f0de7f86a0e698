#pragma once

#include <spinpark/version.hpp>

#include <condition_variable>
#include <mutex>

#include <spinpark/detail/condition/standard_waits.hpp>
#include <spinpark/detail/condition/wait.hpp>
#include <spinpark/detail/tracing/misuse.hpp>
#include <spinpark/mutex.hpp>

namespace spinpark::inline SPINPARK_ABI {

using std::cv_status;

// In place of std::condition_variable, for std::unique_lock<spinpark::mutex>. It also has the
// stop-token waits of condition_variable_any.
class condition_variable : public detail::condition_waits<condition_variable> {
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

 private:
  friend struct detail::access;
  friend condition_waits;

  static bool wake_when_mutex_is_free(detail::wait_node& node) noexcept {
    auto* core = static_cast<detail::mutex_core*>(node.lock.load(std::memory_order_relaxed));
    // A profile would not see a moved waiter's wait for the mutex.
    return !detail::is_recording() && node.has_sleeping_thread() &&
           core->seems_held_by_this_thread() && core->adopt_sleeper(node);
  }

  [[gnu::noinline]] bool wait_once(std::unique_lock<mutex>& lock,
                                   const detail::wait_limit& limit) noexcept {
    detail::abort_on_misuse([&] { return !lock.owns_lock(); },
                            "condition wait without holding the mutex");
    detail::mutex_core& core = detail::access::core(*lock.mutex());
    detail::condition_wait waiting(core_, &core);
    core.unlock();
    const bool woken = waiting.await(limit);
    core.relock(fairness::bounded, waiting.owed_wake());
    return woken;
  }

  detail::condition_list core_;
};

// In place of std::condition_variable_any: waits with anything that has lock() and unlock().
class condition_variable_any : public detail::condition_waits<condition_variable_any> {
 public:
  constexpr condition_variable_any() noexcept = default;
  condition_variable_any(const condition_variable_any&) = delete;
  condition_variable_any& operator=(const condition_variable_any&) = delete;
  ~condition_variable_any() { core_.drain(); }

  void notify_one() noexcept {
    if (!core_.is_empty()) core_.notify_one(wake_now);
  }

  void notify_all() noexcept {
    if (!core_.is_empty()) core_.notify_all(wake_now);
  }

 private:
  friend struct detail::access;
  friend condition_waits;

  static bool wake_now(detail::wait_node& /*node*/) noexcept { return false; }

  template <class Lock>
  bool wait_once(Lock& lock, const detail::wait_limit& limit) SPINPARK_NO_THREAD_SAFETY_ANALYSIS {
    detail::condition_wait waiting(core_, nullptr);
    detail::undo_on_throw unlink([&] { waiting.abandon(); });
    lock.unlock();
    unlink.dismiss();
    const bool woken = waiting.await(limit);
    // The standard ends the program if the lock cannot be taken again.
    [&]() SPINPARK_NO_THREAD_SAFETY_ANALYSIS noexcept { lock.lock(); }();
    return woken;
  }

  detail::condition_list core_;
};

}  // namespace spinpark::inline SPINPARK_ABI
