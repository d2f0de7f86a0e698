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
    if (!core_.is_empty()) wake_waiters(/*all=*/false);
  }

  void notify_all() noexcept {
    if (!core_.is_empty()) wake_waiters(/*all=*/true);
  }

 private:
  friend struct detail::access;
  friend condition_waits;

  bool wait_once(std::unique_lock<mutex>& lock, const detail::wait_limit& limit) noexcept {
    detail::abort_on_misuse([&] { return !lock.owns_lock(); },
                            "condition wait without holding the mutex");
    detail::mutex_core& held = detail::access::core(*lock.mutex());
    held.require_held();
    const bool woken = release_and_wait(held, limit);
    held.sign_if(true);
    return woken;
  }

  [[gnu::visibility("hidden")]] bool release_and_wait(detail::mutex_core& held,
                                                      const detail::wait_limit& limit) noexcept;
  [[gnu::visibility("hidden")]] void wake_waiters(bool all) noexcept;

  detail::condition_list core_;
};

#if defined(SPINPARK_DETAIL_DEFINES)
SPINPARK_DETAIL_ONCE bool condition_variable::release_and_wait(
    detail::mutex_core& held, const detail::wait_limit& limit) noexcept {
  detail::condition_wait waiting(core_, &held);
  held.unlock();
  const bool woken = waiting.await(limit);
  held.relock(fairness::bounded, waiting.owed_wake());
  return woken;
}

SPINPARK_DETAIL_ONCE void condition_variable::wake_waiters(bool all) noexcept {
  const auto wake_when_mutex_is_free = [](detail::wait_node& node) noexcept {
    auto* core = static_cast<detail::mutex_core*>(node.lock.load(std::memory_order_relaxed));
    // A profile would not see a moved waiter's wait for the mutex.
    return !detail::is_recording() && node.has_sleeping_thread() &&
           core->seems_held_by_this_thread() && core->adopt_sleeper(node);
  };
  all ? core_.notify_all(wake_when_mutex_is_free) : core_.notify_one(wake_when_mutex_is_free);
}
#endif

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
