// The mutex, and through it the queue: order, timeouts, stop requests, stalls and glibc's lockers.
#include "glibc_locker.hpp"
#include "mutexes.hpp"
#include "posix_mutex.hpp"

namespace model {
namespace {

using spins = process::spins;

// A mutex with its data, and the things that threads do to them.
struct fixture : core_mutex {
  using core_mutex::core_mutex;

  int write() { return write_under(*this, data); }

  bool write_within(const engine::wait_limit& limit) {
    if (!lock_within(limit)) {
      check(limit.is_reached(), "gave up early");
      return false;
    }
    data.write();
    unlock();
    return true;
  }

  // Ends a hold that began before the other threads started.
  void write_and_unlock() {
    data.write();
    unlock();
  }

  protected_data data;
};

engine::wait_limit short_limit() { return {{time_in(millisecond)}}; }

// ---- Exclusion and wake-ups

void lock_twice_each(spins spinning, fairness order) {
  const process world(spinning);
  fixture mutex(order);
  const auto twice = [&] {
    mutex.write();
    mutex.write();
  };
  run(twice, twice);
}
SCENARIO(two_threads_twice, 4) { lock_twice_each(spins::no, fairness::bounded); }
SCENARIO(two_threads_twice_spinning, 3) { lock_twice_each(spins::yes, fairness::bounded); }
SCENARIO(two_threads_twice_fifo, 4) { lock_twice_each(spins::no, fairness::fifo); }

void queue_two_behind_holder(spins spinning, fairness order) {
  const process world(spinning);
  fixture mutex(order);
  const auto once = [&] { mutex.write(); };
  mutex.lock();
  run([&] { mutex.write_and_unlock(); }, once, once);
}
SCENARIO(three_threads, 3) { queue_two_behind_holder(spins::no, fairness::bounded); }
SCENARIO(three_threads_spinning) { queue_two_behind_holder(spins::yes, fairness::bounded); }
SCENARIO(three_threads_fifo_spinning) { queue_two_behind_holder(spins::yes, fairness::fifo); }

// The holder releases with a plain store, which may erase the sleep bit. The waiter's nap must end
// within the usual idling; it doubles with each deviation.
SCENARIO(first_sleeper_is_late_by_one_nap_at_most, 2, 0) {
  const process world;
  fixture mutex(fairness::bounded, age::brand_new);
  mutex.lock();
  run([&] { mutex.write_and_unlock(); }, [&] { mutex.write(); });
}

// Once a holder has promised to wake them, sleepers stop napping and depend on it.
SCENARIO(plain_releases_end_before_the_naps_do, 2, 0) {
  const process world;
  fixture mutex(fairness::bounded, age::brand_new);
  const auto once = [&] { mutex.write(); };
  mutex.lock();
  run(
      [&] {
        mutex.write_and_unlock();
        mutex.write();
      },
      once, once);
}

// The holder comes back at once, so the first waiter naps; or it does not, and a convoy forms.
SCENARIO(fast_turnover_makes_waiters_nap) {
  const process world;
  fixture mutex;
  const auto once = [&] { mutex.write(); };
  mutex.lock();
  run(
      [&] {
        wait_until_asleep(1, 2);
        mutex.write_and_unlock();
        mutex.write();
        mutex.write();
      },
      once, once);
}

SCENARIO(threads_and_fibers) {
  const process world;
  const fibers chosen(any_below(2) == 0 ? 0b010 : 0b110);
  fixture mutex;
  const auto once = [&] { mutex.write(); };
  mutex.lock();
  run([&] { mutex.write_and_unlock(); }, once, once);
}

SCENARIO(five_threads_mixed, -1, 40) {
  const process world(any_below(2) == 0 ? spins::no : spins::yes);
  const fibers chosen(any_below(2) == 0 ? 0 : any_below(32));
  const age start = any_age();
  fixture mutex(static_cast<fairness>(any_below(3)), start);
  const auto mixed = [&] {
    for (int round = 0; round < 2; ++round) {
      const unsigned kind = any_below(5);
      if (kind < 2) {
        mutex.write();
      } else if (kind < 4) {
        mutex.write_within(short_limit());
      } else if (mutex.try_lock()) {
        mutex.write_and_unlock();
      }
    }
  };
  run(mixed, mixed, mixed, mixed, mixed);
}

SCENARIO(last_user_frees_the_mutex) {
  const process world;
  free_after_three_users<core_mutex>();
}

void contend_on_a_new_pool(bool has_memory) {
  const process world(spins::no, process::pool::unmapped);
  if (!has_memory) refuse_to_map_memory();
  fixture mutex;
  const auto once = [&] { mutex.write(); };
  const auto limit = short_limit();
  mutex.lock();
  run([&] { mutex.write_and_unlock(); }, once, [&] { mutex.write_within(limit); });
}
SCENARIO(waiters_race_to_map_the_pool) { contend_on_a_new_pool(true); }
SCENARIO(waiters_without_nodes, 3) { contend_on_a_new_pool(false); }

// ---- Order

// Three waiters queue one by one. The holder releases, and locks again at once.
void serve_in_order(fairness order) {
  const process world;
  fixture mutex(order);
  int first = 0;
  int middle = 0;
  int last = 0;
  int returning = 0;
  mutex.lock();
  run(
      [&] {
        wait_until_asleep(3);
        mutex.unlock();
        returning = mutex.write();
      },
      [&] { first = mutex.write(); },
      [&] {
        wait_until_asleep(1);
        middle = mutex.write();
      },
      [&] {
        wait_until_asleep(1, 2);
        last = mutex.write();
      });
  check(first < middle && middle < last, "waiters were served out of order");
  check(order != fairness::fifo || last < returning, "a newcomer went first");
}
SCENARIO(queued_waiters_keep_their_order, 1) { serve_in_order(fairness::bounded); }
SCENARIO(fifo_admits_no_newcomer, 1) { serve_in_order(fairness::fifo); }

// Each release may find the waiter at a different point: before it has read the clock, before it
// asks for the turn, or with its request not yet visible. The next release is its own.
SCENARIO(starving_waiter_is_handed_the_lock, 3) {
  const process world;
  fixture mutex;
  atomic<bool> served;
  mutex.lock();
  run(
      [&] {
        wait_until_asleep(1);
        sleep_for(millisecond);
        for (int releases = 0; !served.load(); ++releases) {
          check(releases < 4, "a waiter starved");
          wait_until_asleep(1);
          mutex.unlock();
          mutex.lock();
        }
        mutex.unlock();
      },
      [&] {
        mutex.lock();
        served.store(true);
        mutex.unlock();
      });
}

// The newcomer goes to sleep ahead of the first waiter, which then reserves its turn.
SCENARIO(newcomer_gives_way_to_a_reserved_turn) {
  const process world;
  fixture mutex;
  atomic<bool> retaken;
  mutex.lock();
  run(
      [&] {
        wait_until_asleep(1);
        sleep_for(millisecond);
        mutex.unlock();
        mutex.lock();
        retaken.store(true);
        sleep_for(millisecond);
        mutex.write_and_unlock();
      },
      [&] { mutex.write(); },
      [&] {
        wait_for(retaken);
        mutex.write();
      });
}

// ---- Giving up

SCENARIO(neighbours_time_out_together, 3) {
  const process world;
  fixture mutex(fairness::fifo);
  std::array<atomic<bool>, 2> gave_up;
  const engine::wait_limit limit{engine::deadline::after(millisecond)};
  const auto time_out = [&](std::size_t own) {
    check(!mutex.write_within(limit), "took a held mutex");
    gave_up[own].store(true);
  };
  mutex.lock();
  run(
      [&] {
        for (const atomic<bool>& flag : gave_up) wait_for(flag);
        mutex.unlock();
        check(mutex.try_lock(), "a fair try failed on an idle mutex");
        mutex.unlock();
      },
      [&] { time_out(0); }, [&] { time_out(1); });
}

// The waiters queue in the order of their numbers, and those named in `timed` give up.
void time_out_in_a_queue_of_three(unsigned timed) {
  const process world;
  fixture mutex;
  const engine::wait_limit limit{engine::deadline::after(millisecond)};
  const auto join = [&] {
    const int own = this_thread();
    wait_until([&] { return own == 1 || is_asleep(own - 1) || limit.is_reached(); });
    ((timed >> own) & 1) != 0 ? void(mutex.write_within(limit)) : void(mutex.write());
  };
  mutex.lock();
  run(
      [&] {
        sleep_for(millisecond);
        mutex.write_and_unlock();
      },
      join, join, join);
}
SCENARIO(first_two_of_three_time_out, 1) { time_out_in_a_queue_of_three(0b0110); }
SCENARIO(last_two_of_three_time_out, 1) { time_out_in_a_queue_of_three(0b1100); }
SCENARIO(all_three_time_out, 1) { time_out_in_a_queue_of_three(0b1110); }

SCENARIO(timeout_races_release) {
  const process world;
  fixture mutex;
  const auto limit = short_limit();
  mutex.lock();
  run([&] { mutex.write_and_unlock(); }, [&] { mutex.write_within(limit); },
      [&] { mutex.write(); });
}

// Nodes leave and come back while a neighbour still holds a pointer to them.
SCENARIO(waiters_retry_after_timeouts, 1, 20) {
  const process world;
  fixture mutex;
  const auto retry = [&] {
    for (int round = 0; round < 2; ++round) mutex.write_within(short_limit());
  };
  mutex.lock();
  run(retry, retry, retry);
  mutex.unlock();
}

// As std::stop_callback does it.
void request_stop(engine::interruption& stop, fixture& mutex) {
  stop.request();
  mutex.core.stir();
}

// Thread 1 takes the mutex, and holds it until thread 2 has given up.
SCENARIO(stop_request_reaches_a_waiter_anywhere) {
  const process world;
  fixture mutex;
  engine::interruption stop;
  atomic<bool> gave_up;
  mutex.lock();
  run(
      [&] {
        wait_until_asleep(1, 2);
        mutex.unlock();
        request_stop(stop, mutex);
      },
      [&] {
        mutex.lock();
        wait_for(gave_up);
        mutex.unlock();
      },
      [&] {
        wait_until_asleep(1);
        mutex.write_within({{}, &stop});
        gave_up.store(true);
      });
}

void stop_the_first_waiter(fairness order) {
  const process world;
  fixture mutex(order);
  if (order != fairness::fifo) allow_idling(promised_delay);  // A newcomer may undo the stir.
  engine::interruption stop;
  atomic<bool> gave_up;
  mutex.lock();
  run(
      [&] {
        request_stop(stop, mutex);
        wait_for(gave_up);
        mutex.unlock();
      },
      [&] {
        mutex.write_within({{}, &stop});
        gave_up.store(true);
      },
      [&] { mutex.write(); });
}
SCENARIO(stop_request_races_the_first_waiter) { stop_the_first_waiter(fairness::fifo); }
SCENARIO(stop_request_races_a_sleeping_newcomer) { stop_the_first_waiter(fairness::bounded); }

// ---- glibc's own code on the same word

struct mixed_fixture {
  pthread_mutex_t fields = PTHREAD_MUTEX_INITIALIZER;
  engine::posix_mutex ours{&fields};
  glibc_locker glibc{ours.word()};
  protected_data data;

  void write_within(nanoseconds end) {
    const timespec when{end / engine::second, end % engine::second};
    if (ours.lock(&when) != 0) return;
    data.write();
    ours.unlock();
  }
};

SCENARIO(glibc_locker_shares_the_word) {
  const process world;
  mixed_fixture mutex;
  const auto preloaded = [&] { write_under(mutex.ours, mutex.data); };
  mutex.glibc.lock();
  run(
      [&] {
        mutex.glibc.unlock();
        write_under(mutex.glibc, mutex.data);
      },
      preloaded, preloaded);
}

SCENARIO(timed_waiter_passes_its_wake_to_glibc) {
  const process world;
  mixed_fixture mutex;
  const nanoseconds end = time_in(millisecond);
  mutex.ours.lock();
  run(
      [&] {
        mutex.ours.unlock();
        write_under(mutex.ours, mutex.data);
      },
      [&] { mutex.write_within(end); }, [&] { write_under(mutex.glibc, mutex.data); });
}

// The second of our waiters is moved on to the word, and sleeps there ahead of glibc's.
SCENARIO(moved_waiter_passes_its_wake_to_glibc) {
  const process world;
  mixed_fixture mutex;
  atomic<bool> first_holds;
  mutex.ours.lock();
  run(
      [&] {
        wait_until_asleep(1, 2);
        mutex.ours.unlock();
        wait_for(first_holds);
        write_under(mutex.glibc, mutex.data);
      },
      [&] {
        mutex.ours.lock();
        first_holds.store(true);
        mutex.data.write();
        mutex.ours.unlock();
      },
      [&] {
        wait_until_asleep(1);
        write_under(mutex.ours, mutex.data);
      });
}

// ---- Stalls. Only here may the watchdog's timers fire.

// Any step of lock() but those after it has the word.
void write_but_maybe_stall(fixture& mutex) {
  const auto is_not_holder = [&] { return !mutex.core.seems_held_by_this_thread(); };
  allow_stall(is_not_holder);
  mutex.lock();
  allow_stall({});
  mutex.write_and_unlock();
}

void pass_a_stalled_waiter(fairness order) {
  const process world;
  fixture mutex(order);
  allow_idling(promised_delay);
  mutex.lock();
  run([&] { mutex.write_and_unlock(); }, [&] { write_but_maybe_stall(mutex); },
      [&] { mutex.write(); });
}
SCENARIO(stalled_waiter_is_passed) { pass_a_stalled_waiter(fairness::bounded); }
SCENARIO(stalled_waiter_is_passed_in_fifo) { pass_a_stalled_waiter(fairness::fifo); }

// The hold is long enough for the middle waiter to sleep deeply. The last, on watch, then gives up.
void sleep_deeply_and_resume_the_watch(bool in_a_crowd) {
  const process world;
  if (in_a_crowd) engine::nodes_in_a_crowd = 0;
  fixture mutex;
  const engine::wait_limit limit{engine::deadline::after(40 * millisecond)};
  allow_idling(promised_delay);
  mutex.lock();
  run(
      [&] {
        sleep_for(40 * millisecond);
        allow_idling(promised_delay);
        mutex.write_and_unlock();
      },
      [&] { write_but_maybe_stall(mutex); }, [&] { mutex.write(); },
      [&] { mutex.write_within(limit); });
}
SCENARIO(deep_sleeper_resumes_the_watch, 1) { sleep_deeply_and_resume_the_watch(false); }
SCENARIO(waiter_sleeps_in_the_system_table, 1) { sleep_deeply_and_resume_the_watch(true); }

// The first waiter has been woken and beaten, so the newcomer may sleep on the word beside it.
SCENARIO(newcomer_or_first_waiter_stalls) {
  const process world;
  fixture mutex;
  atomic<bool> retaken;
  allow_idling(promised_delay);
  const bool newcomer_stalls = any_below(2) == 0;
  const auto write = [&](bool stalls) {
    stalls ? write_but_maybe_stall(mutex) : void(mutex.write());
  };
  mutex.lock();
  run(
      [&] {
        wait_until([] { return is_asleep(1) || is_stalled(1); });
        mutex.unlock();
        mutex.lock();
        retaken.store(true);
        sleep_for(millisecond);
        mutex.write_and_unlock();
      },
      [&] { write(!newcomer_stalls); },
      [&] {
        wait_for(retaken);
        write(newcomer_stalls);
      });
}

// Timers that fire early make the watchdog pass waiters that are only slow.
SCENARIO(watchdog_passes_slow_waiters, -1, 20) {
  const process world;
  fixture mutex(static_cast<fairness>(any_below(3)));
  if (any_below(2) == 0) engine::nodes_in_a_crowd = 0;
  allow_idling(10 * promised_delay);
  const auto twice = [&] {
    mutex.write_within({{time_in(30 * millisecond)}});
    mutex.write();
  };
  run(twice, twice, twice, twice);
}

// What a fork handler does to the child's nodes must be harmless to a waiter that is alive.
SCENARIO(live_waiters_marked_as_orphans) {
  const process world;
  fixture mutex;
  const auto once = [&] { mutex.write(); };
  mutex.lock();
  run(
      [&] {
        wait_until_asleep(1);
        for (engine::wait_node* node = mutex.core.queue().tail.load(); node != nullptr;
             node = node->previous.load()) {
          node->state.fetch_or(engine::node_bit::orphan);
        }
        mutex.write_and_unlock();
      },
      once, once);
}

}  // namespace
}  // namespace model
