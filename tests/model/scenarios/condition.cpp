// The condition variable: moved waiters, timeouts, cancellation, stalls and destruction.
#include <spinpark/condition_variable.hpp>

#include "mutexes.hpp"

namespace model {
namespace {

using spins = process::spins;
using guard = std::unique_lock<spinpark::mutex>;

// A count of tokens, and a condition on it.
struct tokens {
  explicit tokens(age start = age::has_had_a_sleeper) {
    set_age(engine::access::core(mutex), start);
  }

  spinpark::mutex mutex;
  freeable<spinpark::condition_variable> added;
  plain<int> count;
  plain<int> waiters;  // Those that have begun to wait, ever.

  engine::condition_list& list() { return engine::access::core(*added); }

  void take() {
    guard held(mutex);
    expect_short_waits();
    waiters.set(waiters.get() + 1);
    added->wait(held, [&] { return count.get() > 0; });
    count.set(count.get() - 1);
  }

  // Call holding the mutex. Unlike wait_until(), which goes by the clock, says whether it was
  // woken.
  bool wait_briefly() {
    engine::mutex_core& core = engine::access::core(mutex);
    const engine::wait_limit limit{{time_in(millisecond)}};
    engine::condition_wait waiting(list(), &core);
    core.unlock();
    const bool woken = waiting.await(limit);
    core.relock(fairness::bounded, waiting.owed_wake());
    return woken;
  }

  void give(bool notifies_inside) {
    guard held(mutex);
    count.set(count.get() + 1);
    if (!notifies_inside) held.unlock();
    added->notify_one();
  }

  void wait_until_listed(int wanted) {
    wait_until([&] { return waiters.peek() >= wanted; });
  }
};

void give_one_token(spins spinning) {
  const process world(spinning);
  tokens shared;
  const bool inside = any_below(2) == 1;
  run([&] { shared.give(inside); }, [&] { shared.take(); });
}
SCENARIO(signal_reaches_one_waiter, 3) { give_one_token(spins::no); }
SCENARIO(signal_reaches_a_spinning_waiter, 3) { give_one_token(spins::yes); }

SCENARIO(signal_under_a_brand_new_mutex, 2, 0) {
  const process world;
  tokens shared(age::brand_new);
  run([&] { shared.give(/*notifies_inside=*/true); }, [&] { shared.take(); });
}

SCENARIO(two_signals_reach_two_waiters) {
  const process world;
  tokens shared;
  const auto take = [&] { shared.take(); };
  run(
      [&] {
        shared.give(/*notifies_inside=*/true);
        shared.give(/*notifies_inside=*/false);
      },
      take, take);
}

// Both waiters are moved on to the mutex, whose release wakes only one.
void broadcast_to_sleepers(unsigned fiber_mask) {
  const process world;
  const fibers chosen(fiber_mask);
  tokens shared;
  const auto take = [&] { shared.take(); };
  run(
      [&] {
        shared.wait_until_listed(2);
        const guard held(shared.mutex);
        shared.count.set(2);
        shared.added->notify_all();
      },
      take, take);
}
SCENARIO(broadcast_moves_waiters_to_the_mutex) { broadcast_to_sleepers(0); }
SCENARIO(broadcast_to_a_thread_and_a_fiber) { broadcast_to_sleepers(0b010); }

SCENARIO(moved_waiter_meets_a_queued_locker) {
  const process world;
  tokens shared;
  atomic<bool> holds;
  run(
      [&] {
        wait_until_asleep(1);
        const guard held(shared.mutex);
        holds.store(true);
        shared.count.set(1);
        shared.added->notify_one();
      },
      [&] { shared.take(); },
      [&] {
        wait_for(holds);
        const guard held(shared.mutex);
      });
}

// The first waiter leaves without the token, so if it swallows the signal the second never wakes.
SCENARIO(timeout_swallows_no_signal) {
  const process world;
  tokens shared;
  const bool inside = any_below(2) == 1;
  run(
      [&] {
        shared.wait_until_listed(2);
        shared.give(inside);
      },
      [&] {
        const guard held(shared.mutex);
        shared.waiters.set(1);
        if (shared.wait_briefly()) shared.added->notify_one();
      },
      [&] {
        shared.wait_until_listed(1);
        shared.take();
      });
}

SCENARIO(stop_request_ends_a_wait, 4) {
  const process world;
  engine::condition_list list;
  engine::interruption stop;
  run([&] { stop.request(); },
      [&] {
        check(!engine::condition_wait(list, nullptr).await({{}, &stop}), "woke for nothing");
      });
}

SCENARIO(notifier_destroys_the_condition_at_once) {
  const process world;
  tokens shared;
  const auto deadline = soon();
  const auto wait_once = [&](bool is_timed) {
    guard held(shared.mutex);
    shared.waiters.set(shared.waiters.get() + 1);
    is_timed ? void(shared.added->wait_until(held, deadline)) : shared.added->wait(held);
  };
  run(
      [&] {
        shared.wait_until_listed(2);
        const guard held(shared.mutex);
        shared.added->notify_all();
        shared.added.free();
      },
      [&] { wait_once(true); }, [&] { wait_once(false); });
}

// The waiter returns only for this signal, so it knows that the notifier has begun.
SCENARIO(waiter_destroys_the_condition_and_the_mutex_at_once, 3) {
  const process world;
  freeable<spinpark::mutex> mutex;
  freeable<spinpark::condition_variable> condition;
  set_age(engine::access::core(*mutex));
  atomic<bool> waits;
  const bool notifies_all = any_below(2) == 1;
  run(
      [&] {
        wait_for(waits);
        mutex->lock();
        mutex->unlock();
        notifies_all ? condition->notify_all() : condition->notify_one();
      },
      [&] {
        {
          guard held(*mutex);
          waits.store(true);
          condition->wait(held);
        }
        condition.free();
        mutex.free();
      });
}

SCENARIO(waiter_without_a_node, 3) {
  const process world(spins::no, process::pool::unmapped);
  refuse_to_map_memory();
  allow_idling(engine::second);
  tokens shared;
  run([&] { shared.give(/*notifies_inside=*/true); }, [&] { shared.take(); });
}

// One wait, called holding the mutex. It may stall at any step for which `may_stall` holds.
void wait_first_but_maybe_stall(tokens& shared, callback<bool> may_stall) {
  shared.waiters.set(1);
  engine::mutex_core& core = engine::access::core(shared.mutex);
  engine::condition_wait waiting(shared.list(), &core);
  core.unlock();
  allow_stall(may_stall);
  waiting.await({});
  allow_stall({});
  core.relock(fairness::bounded, waiting.owed_wake());
}

// The first waiter is chosen, but may have stalled. The second must get the token in its place.
SCENARIO(signal_to_a_stalled_waiter_reaches_the_next) {
  const process world;
  tokens shared;
  allow_idling(promised_delay);
  run(
      [&] {
        shared.wait_until_listed(2);
        wait_until([&] { return is_asleep(1) || is_stalled(1); });
        shared.give(/*notifies_inside=*/false);
      },
      [&] {
        guard held(shared.mutex);
        // A waiter that stalls after its wake-up counts as served, like one that has returned.
        wait_first_but_maybe_stall(shared, [&] { return shared.count.peek() == 0; });
        shared.added->notify_one();
      },
      [&] {
        shared.wait_until_listed(1);
        shared.take();
      });
}

// Both are moved to the mutex. One may stall as it wakes, before it can pass the wake on.
SCENARIO(moved_waiter_stalls_after_its_wake) {
  const process world;
  tokens shared;
  run(
      [&] {
        shared.wait_until_listed(2);
        wait_until_asleep(1, 2);
        const guard held(shared.mutex);
        shared.count.set(1);
        shared.added->notify_all();
      },
      [&] {
        guard held(shared.mutex);
        wait_first_but_maybe_stall(shared, [&] { return shared.count.peek() == 1; });
      },
      [&] {
        shared.wait_until_listed(1);
        shared.take();
      });
}

// One token goes round, by signals alone, among waiters that sometimes time out.
SCENARIO(token_goes_round, -1, 20) {
  const process world(any_below(2) == 0 ? spins::no : spins::yes);
  const fibers chosen(any_below(2) == 0 ? 0 : any_below(16));
  tokens shared(any_age());
  shared.count.set(1);
  const auto pass_twice = [&] {
    for (int round = 0; round < 2; ++round) {
      if (any_below(3) == 0) {
        const guard held(shared.mutex);
        if (shared.wait_briefly()) shared.added->notify_all();
      }
      shared.take();
      shared.give(any_below(2) == 1);
    }
  };
  run(pass_twice, pass_twice, pass_twice, pass_twice);
}

}  // namespace
}  // namespace model
