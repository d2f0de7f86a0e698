// The classic spin locks.
#include <spinpark/detail/mutex/core.hpp>
#include <spinpark/spin_locks.hpp>

#include "support.hpp"

namespace model {
namespace {

using spinpark::clh_lock;
using spinpark::clh_timeout_lock;
using spinpark::composite_lock;
using spinpark::mcs_lock;

// Checks the spin locks' own pool, where `process` checks the other.
struct spin_process : process {
  spin_process() : process(spins::no, pool::mapped, engine::spin_nodes) {}
};

template <class Lock>
void check_idle(Lock& lock) {
  check(!lock.is_locked() && lock.try_lock(), "the idle lock is not free");
  lock.unlock();
}

template <class Lock>
void lock_again_and_again() {
  const spin_process world;
  Lock lock;
  protected_data data;
  const auto twice = [&] {
    write_under(lock, data);
    write_under(lock, data);
  };
  run(twice, twice, [&] {
    if (!lock.try_lock()) lock.lock();
    data.write();
    lock.unlock();
  });
  check_idle(lock);
}
SCENARIO(clh_is_retaken) { lock_again_and_again<clh_lock>(); }
SCENARIO(mcs_is_retaken) { lock_again_and_again<mcs_lock>(); }
SCENARIO(composite_is_retaken) { lock_again_and_again<composite_lock>(); }
SCENARIO(array_is_retaken) { lock_again_and_again<spinpark::array_lock<2>>(); }
SCENARIO(ttas_is_retaken) { lock_again_and_again<spinpark::ttas_lock>(); }

template <class Lock>
void last_user_frees() {
  const spin_process world;
  free_after_three_users<Lock>();
}
SCENARIO(clh_is_freed_by_its_last_user, 3) { last_user_frees<clh_lock>(); }
SCENARIO(clh_timeout_is_freed_by_its_last_user, 3) { last_user_frees<clh_timeout_lock>(); }
SCENARIO(mcs_is_freed_by_its_last_user, 3) { last_user_frees<mcs_lock>(); }
SCENARIO(composite_is_freed_by_its_last_user, 3) { last_user_frees<composite_lock>(); }

template <class Lock>
void serve_in_order() {
  const spin_process world;
  Lock lock;
  protected_data data;
  const auto& queue = engine::access::core(lock);
  lock.lock();
  const auto holder = queue.last_arrival();
  std::array<int, 3> turns{};
  plain<std::remove_const_t<decltype(holder)>> first = holder;
  atomic<bool> first_is_known;
  run(
      [&] {
        wait_for(first_is_known);
        const auto known = first.get();
        wait_until([&] { return queue.last_arrival() != known; });
        lock.unlock();
        turns[2] = write_under(lock, data);
      },
      [&] { turns[0] = write_under(lock, data); },
      [&] {
        wait_until([&] { return queue.last_arrival() != holder; });
        first.set(queue.last_arrival());
        first_is_known.store(true);
        turns[1] = write_under(lock, data);
      });
  check(turns == std::array{0, 1, 2}, "waiters were served out of order");
}
SCENARIO(clh_keeps_order) { serve_in_order<clh_lock>(); }
SCENARIO(clh_timeout_keeps_order) { serve_in_order<clh_timeout_lock>(); }
SCENARIO(mcs_keeps_order) { serve_in_order<mcs_lock>(); }
SCENARIO(ticket_keeps_order) { serve_in_order<spinpark::ticket_lock>(); }

// Each yield takes 50 us of the model's time, so this waiter looks a few times.
template <class Lock>
void write_or_time_out(Lock& lock, protected_data& data) {
  if (!lock.try_lock_until(soon(60'000))) return;
  data.write();
  lock.unlock();
}

template <class Lock>
void neighbours_time_out() {
  const spin_process world;
  Lock lock;
  protected_data data;
  const auto timed = [&] { write_or_time_out(lock, data); };
  const bool releases_meanwhile = any_below(2) == 1;
  lock.lock();
  run(
      [&] {
        if (!releases_meanwhile) return;
        engine::yield_cpu();
        lock.unlock();
        write_under(lock, data);
      },
      timed, timed);
  if (!releases_meanwhile) lock.unlock();
  check_idle(lock);
}
SCENARIO(clh_neighbours_time_out, 3) { neighbours_time_out<clh_timeout_lock>(); }
SCENARIO(composite_neighbours_time_out, 3) { neighbours_time_out<composite_lock>(); }

// Five waiters are one more than the composite lock has nodes for.
template <class Lock>
void crowd_with_timeouts() {
  const spin_process world;
  Lock lock;
  protected_data data;
  const auto mixed = [&] {
    for (int round = 0; round < 2; ++round) {
      any_below(3) == 0 ? void(write_under(lock, data)) : write_or_time_out(lock, data);
    }
  };
  run(mixed, mixed, mixed, mixed, mixed, mixed);
  check_idle(lock);
}
SCENARIO(clh_crowd_with_timeouts, -1, 30) { crowd_with_timeouts<clh_timeout_lock>(); }
SCENARIO(composite_crowd_with_timeouts, -1, 30) { crowd_with_timeouts<composite_lock>(); }

}  // namespace
}  // namespace model
