// A condition of a synchronizer, known to users as synchronizer<Rules>::condition.
//
// A waiter takes a second node, its ticket, before it waits. The signaller puts that ticket in the
// synchronizer's queue, so the waiter's place is fixed by the signal and not by when it next runs.
#pragma once

#include <cstddef>
#include <utility>
#include <vector>

#include <spinpark/detail/condition/standard_waits.hpp>
#include <spinpark/detail/condition/wait.hpp>
#include <spinpark/detail/queue/place.hpp>
#include <spinpark/detail/tracing/misuse.hpp>
#include <spinpark/rules.hpp>
#include <spinpark/waiter_id.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Waiting and notifying are for the owner: anyone else gets std::errc::operation_not_permitted.
template <class Synchronizer>
class synchronizer_condition : condition_waits<synchronizer_condition<Synchronizer>> {
  using waits = condition_waits<synchronizer_condition>;

 public:
  constexpr explicit synchronizer_condition(Synchronizer& lock) noexcept : lock_(lock) {}
  synchronizer_condition(const synchronizer_condition&) = delete;
  synchronizer_condition& operator=(const synchronizer_condition&) = delete;
  ~synchronizer_condition() { waiters_.drain(); }

  // These take what std::condition_variable_any's do, less the lock. A wait releases the whole
  // state, every recursive hold included, and acquires that amount again before it returns.
  template <class... Arguments>
  auto wait(Arguments&&... arguments) {
    return waits::wait(owned_lock(), std::forward<Arguments>(arguments)...);
  }
  template <class... Arguments>
  auto wait_for(Arguments&&... arguments) {
    return waits::wait_for(owned_lock(), std::forward<Arguments>(arguments)...);
  }
  template <class... Arguments>
  auto wait_until(Arguments&&... arguments) {
    return waits::wait_until(owned_lock(), std::forward<Arguments>(arguments)...);
  }

  void notify_one() {
    const auto move = move_to_queue_of(owned_lock());
    if (!waiters_.is_empty()) waiters_.notify_one(move);
  }

  void notify_all() {
    const auto move = move_to_queue_of(owned_lock());
    if (!waiters_.is_empty()) waiters_.notify_all(move);
  }

  [[nodiscard]] bool has_waiters() const noexcept { return !waiters_.is_empty(); }

  [[nodiscard]] std::size_t waiter_count() const noexcept {
    std::size_t total = 0;
    waiters_.for_each([&](const wait_node& /*node*/) { ++total; });
    return total;
  }

  // In order of arrival. Room is made first, because nothing may allocate under the list's lock.
  [[nodiscard]] std::vector<waiter_id> waiters() const {
    std::vector<waiter_id> found;
    found.reserve(waiter_count());
    waiters_.for_each([&](const wait_node& node) {
      if (found.size() < found.capacity()) {
        found.emplace_back(node.waiter_id.load(std::memory_order_relaxed));
      }
    });
    return found;
  }

 private:
  friend Synchronizer;
  friend waits;

  [[nodiscard]] Synchronizer& owned_lock() const {
    if (!lock_.is_held_by_caller()) {
      throw_error(std::errc::operation_not_permitted,
                  "spinpark: a condition was used without owning its synchronizer");
    }
    return lock_;
  }

  static auto move_to_queue_of(Synchronizer& lock) noexcept {
    return [&lock](wait_node& node) {
      if (void* ticket = node.lock.load(std::memory_order_relaxed)) {
        append(lock.queue_, *static_cast<wait_node*>(ticket));
      }
      return false;
    };
  }

  // This object may be destroyed as soon as the waiter is signalled, so only `lock` is used after.
  bool wait_once(Synchronizer& lock, const wait_limit& limit) {
    const state_type holds = lock.state();
    if (!lock.rules().try_release(request{holds, holds, true}).frees) {
      throw_error(std::errc::operation_not_permitted,
                  "spinpark: releasing the whole state does not free this synchronizer");
    }
    const waiter self = waiter::current();
    wait_node* ticket =
        process_nodes.take(&lock.queue_, self.id(),
                           node_bit::priority(caller_priority(now(), self.is_fiber()).level()));
    condition_wait waiting(waiters_, ticket, listing::required);
    undo_on_throw withdraw([&] {
      waiting.abandon();
      if (ticket != nullptr) node_pool::recycle(*ticket);
    });
    lock.release(holds);
    withdraw.dismiss();

    const bool woken = waiting.await(limit);
    if (ticket == nullptr) {
      lock.acquire(holds);
    } else {
      if (!waiting.was_signalled()) append(lock.queue_, *ticket);
      lock.take_queued(holds, *ticket);
    }
    return woken;
  }

  Synchronizer& lock_;
  mutable condition_list waiters_;  // Counting the waiters takes its lock.
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
