// The preload's condition: its wait and cancellation, waiters that are not listed, a confined
// process, and threads that stall in the list's bookkeeping.
#include "posix_condition.hpp"

#include "posix_wait.hpp"
#include "support.hpp"

bool spinpark::detail::check_libc() noexcept { return true; }

namespace model {
namespace {

struct cancelled {};

struct model_libc {
  static int lock(pthread_mutex_t* /*mutex*/) { fail("our mutex went to glibc"); }
  static int unlock(pthread_mutex_t* mutex) { return lock(mutex); }

  // A thread that is to be cancelled is so within a millisecond, whether or not it was woken.
  static sleep_end sleep(const engine::futex_word& word, std::uint32_t expected,
                         engine::deadline until, engine::posix_wait<model_libc>& wait) {
    if (this_thread() != thread_to_cancel) return engine::futex_wait(word, expected, until.time);
    engine::futex_wait(word, expected, now() + millisecond);
    wait.cancel();
    throw cancelled{};
  }

  static inline int thread_to_cancel = -1;
};

struct posix_tokens {
  posix_tokens() { model_libc::thread_to_cancel = -1; }

  [[nodiscard]] engine::condition_list& list() const {
    return engine::posix_condition(&*fields).waiters();
  }

  // Call holding the mutex. Returns whether it was woken.
  bool wait(engine::deadline until = {}) {
    expect_short_waits();
    waiters.set(waiters.get() + 1);
    return engine::posix_wait<model_libc>(list(), &mutex_fields).run(until) == 0;
  }

  void notify(bool all) const {
    if (!engine::posix_condition(&*fields).has_waiters()) return;
    all ? list().notify_all(engine::wake_when_mutex_is_free)
        : list().notify_one(engine::wake_when_mutex_is_free);
  }

  void take() {
    mutex.lock();
    while (count.get() == 0) wait();
    count.set(count.get() - 1);
    mutex.unlock();
  }

  void give(int tokens, bool notifies_inside) {
    mutex.lock();
    count.set(count.get() + tokens);
    if (!notifies_inside) mutex.unlock();
    notify(/*all=*/tokens > 1);
    if (notifies_inside) mutex.unlock();
  }

  void wait_for_waiters(int wanted) {
    wait_until([&] { return waiters.peek() >= wanted; });
  }

  void destroy() {
    if (!list().is_idle()) list().drain();
    fields.free();
  }

  pthread_mutex_t mutex_fields = PTHREAD_MUTEX_INITIALIZER;
  engine::posix_mutex mutex{&mutex_fields};
  freeable<pthread_cond_t> fields;
  plain<int> count;
  plain<int> waiters;  // Waits begun, ever.
};

void maybe_confine() {
  if (any_below(2) == 0) process::confine();
}

SCENARIO(signals_reach_two_waiters) {
  const process world;
  maybe_confine();
  posix_tokens shared;
  const auto take = [&] { shared.take(); };
  run(
      [&] {
        shared.give(1, /*notifies_inside=*/true);
        shared.give(1, /*notifies_inside=*/false);
      },
      take, take);
}

SCENARIO(list_is_released_under_a_signal_that_found_it_held, 2) {
  const process world;
  posix_tokens shared;
  run(
      [&] {
        wait_until_asleep(1);
        shared.give(1, /*notifies_inside=*/false);
      },
      [&] { shared.take(); },
      [&] {
        shared.wait_for_waiters(1);
        shared.list().for_each([](const engine::wait_node& /*node*/) {});
      });
}

// The first waiter leaves without the token, so if it swallows the signal the second never wakes.
void leave_with_a_signal_coming(bool is_cancelled) {
  const process world;
  maybe_confine();
  posix_tokens shared;
  if (is_cancelled) model_libc::thread_to_cancel = 1;
  const bool inside = any_below(2) == 1;
  run(
      [&] {
        shared.wait_for_waiters(2);
        shared.give(1, inside);
      },
      [&] {
        shared.mutex.lock();
        bool woken = false;
        try {
          woken = shared.wait({is_cancelled ? never : time_in(millisecond)});
        } catch (const cancelled&) {
          check(shared.mutex.is_held_by_caller(), "cancelled without the mutex");
        }
        if (woken) shared.notify(/*all=*/false);
        shared.mutex.unlock();
      },
      [&] {
        shared.wait_for_waiters(1);
        shared.take();
      });
}
SCENARIO(posix_timeout_swallows_no_signal) { leave_with_a_signal_coming(false); }
SCENARIO(cancellation_swallows_no_signal) { leave_with_a_signal_coming(true); }

// The broadcast's wake is late, so its sleeper is still there to take one that is meant for
// another.
SCENARIO(signal_is_not_spent_on_a_waiter_of_an_earlier_broadcast, 2, 0) {
  const process world;
  process::confine();
  posix_tokens shared;
  bool has_arrived = false;
  const auto was_released = [&] { return has_arrived && shared.list().is_empty(); };
  run(
      [&] {
        shared.wait_for_waiters(1);
        shared.mutex.lock();
        has_arrived = true;
        shared.mutex.unlock();
        shared.notify(/*all=*/true);
      },
      [&] {
        shared.mutex.lock();
        shared.wait();
        shared.mutex.unlock();
      },
      [&] {
        wait_until(was_released);
        shared.take();
      },
      [&] {
        shared.wait_for_waiters(2);
        shared.give(1, /*notifies_inside=*/false);
      });
}

SCENARIO(broadcaster_destroys_the_condition_at_once) {
  const process world;
  maybe_confine();
  posix_tokens shared;
  const auto wait_once = [&](nanoseconds until) {
    shared.mutex.lock();
    shared.wait({until});
    shared.mutex.unlock();
  };
  const nanoseconds end = time_in(millisecond);
  run(
      [&] {
        shared.wait_for_waiters(2);
        shared.mutex.lock();
        shared.notify(/*all=*/true);
        shared.destroy();
        shared.mutex.unlock();
      },
      [&] { wait_once(end); }, [&] { wait_once(end); });
}

// Thread 1 stalls anywhere in `bookkeeping`, as if a signal handler ran there. Thread 0 does what
// that handler might, and no timer may help: its call returns, and thread 2 gets the token.
template <class Bookkeeping>
void notify_past_a_stalled_thread(Bookkeeping bookkeeping) {
  const process world;
  posix_tokens shared;
  const bool all = any_below(2) == 1;
  check(shared.list().is_idle(), "a new condition is in use");  // Its first use is not the test.
  atomic<bool> has_finished;
  if (!all) allow_idling(promised_delay);  // The stalled waiter may be the one chosen.
  run(
      [&] {
        shared.wait_for_waiters(1);
        wait_until([&] { return is_stalled(1) || has_finished.load(); });
        shared.give(all ? 2 : 1, /*notifies_inside=*/false);
      },
      [&] {
        bookkeeping(shared);
        allow_stall({});
        has_finished.store(true);
      },
      [&] { shared.take(); });
}

SCENARIO(notifier_passes_a_waiter_stalled_as_it_comes_or_goes) {
  const auto anywhere = [] { return true; };
  notify_past_a_stalled_thread([&](posix_tokens& shared) {
    allow_stall(anywhere);
    if (engine::condition_wait(shared.list(), nullptr).await({{0}})) shared.notify(/*all=*/false);
  });
}

// It wants no waiter, so that it owes none a delivery.
SCENARIO(notifier_passes_a_stalled_notifier) {
  const auto anywhere = [] { return true; };
  const auto no = [](const engine::wait_node& /*node*/) { return false; };
  notify_past_a_stalled_thread([&](posix_tokens& shared) {
    allow_stall(anywhere);
    shared.list().notify_one(no, no);
  });
}

// Without spinning, every collision on the list's lock takes the way round it.
SCENARIO(token_goes_round_a_busy_list, -1, 40) {
  const process world(any_below(4) == 0 ? process::spins::yes : process::spins::no);
  if (!engine::may_spin() && any_below(4) == 0) process::confine();
  for (int& priority : engine::priority_of_thread) priority = static_cast<int>(any_below(4) / 3);
  posix_tokens shared;
  shared.count.set(1);
  const auto pass_twice = [&] {
    for (int round = 0; round < 2; ++round) {
      if (any_below(2) == 0) {
        shared.mutex.lock();
        const bool woken = shared.wait({time_in(any_below(2) * millisecond)});
        shared.mutex.unlock();
        if (woken) shared.notify(any_below(2) == 0);
      }
      if (any_below(16) == 0) engine::is_confined = true;  // The program sandboxes itself.
      shared.take();
      shared.give(1, any_below(3) == 0);
    }
  };
  run(pass_twice, pass_twice, pass_twice, pass_twice);
  check(shared.list().is_idle(), "the condition is still in use");
}

}  // namespace
}  // namespace model
