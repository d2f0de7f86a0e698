// The public synchronizer with its conditions, and the semaphore, latch, barrier and monitor.
#include <spinpark/barrier.hpp>
#include <spinpark/latch.hpp>
#include <spinpark/monitor.hpp>
#include <spinpark/semaphore.hpp>
#include <spinpark/synchronizer.hpp>

#include "mutexes.hpp"

namespace model {
namespace {

using spinpark::acquire_step;
using spinpark::release_step;
using spinpark::request;
using spins = process::spins;

// -1 for a writer, or else the number of readers.
struct read_write_rules {
  static acquire_step try_acquire(request asked) {
    return asked.state == 0 ? acquire_step(-1) : std::nullopt;
  }
  static release_step try_release(request /*asked*/) { return {0}; }
  static acquire_step try_acquire_shared(request asked) {
    return asked.state >= 0 ? acquire_step(asked.state + 1) : std::nullopt;
  }
  static release_step try_release_shared(request asked) {
    return {asked.state - 1, asked.state == 1};
  }
};

struct custom_lock : spinpark::synchronizer<read_write_rules> {
  explicit custom_lock(fairness order = fairness::bounded) : synchronizer(0, order) {}
  ~custom_lock() {
    check(state() == 0 && !owner() && !has_waiters(), "the idle lock is not as new");
  }

  int write() {
    acquire();
    const int turn = data.write();
    check(is_held_by_caller(), "the owner was lost");
    release();
    return turn;
  }

  void read() {
    acquire_shared();
    data.read();
    release_shared();
  }

  void write_or_time_out() {
    if (!try_acquire_until(soon())) return;
    data.write();
    release();
  }

  protected_data data;
};

SCENARIO(two_writers_and_a_reader) {
  const process world;
  custom_lock lock;
  const auto write = [&] { lock.write(); };
  run([&] { lock.read(); }, write, write);
}

// Neither reader leaves until both are inside.
SCENARIO(shared_acquires_cascade) {
  const process world;
  custom_lock lock(any_below(2) == 0 ? fairness::bounded : fairness::fifo);
  atomic<int> inside;
  const auto read_together = [&] {
    lock.acquire_shared();
    inside.fetch_add(1);
    wait_until([&] { return inside.load() == 2; });
    lock.release_shared();
  };
  lock.acquire();
  run([&] { lock.release(); }, read_together, read_together);
}

SCENARIO(reader_proceeds_when_the_writer_ahead_times_out) {
  const process world;
  custom_lock lock(fairness::fifo);
  lock.acquire_shared();
  run([&] { lock.read(); }, [&] { lock.write_or_time_out(); }, [&] { lock.read(); });
  lock.release_shared();
}

// The signal fixes the waiter's place in the queue, ahead of the signaller's next acquire.
SCENARIO(signalled_waiter_keeps_its_place, 3) {
  const process world;
  custom_lock lock(fairness::fifo);
  custom_lock::condition changed(lock);
  int waiter_turn = 0;
  int signaller_turn = 0;
  run(
      [&] {
        wait_until([&] { return changed.has_waiters(); });
        lock.acquire();
        changed.notify_one();
        lock.release();
        signaller_turn = lock.write();
      },
      [&] {
        lock.acquire();
        changed.wait();
        waiter_turn = lock.data.write();
        lock.release();
      });
  check(waiter_turn < signaller_turn, "a signalled waiter lost its place");
}

SCENARIO(condition_timeout_races_a_broadcast) {
  const process world;
  custom_lock lock;
  freeable<custom_lock::condition> changed(std::ref(lock));
  plain<int> waiters;
  const auto wait_once = [&](bool is_timed) {
    lock.acquire();
    waiters.set(waiters.get() + 1);
    is_timed ? void(changed->wait_until(soon())) : changed->wait();
    lock.data.write();
    lock.release();
  };
  run(
      [&] {
        wait_until([&] { return waiters.peek() == 2; });
        lock.acquire();
        changed->notify_all();
        changed.free();
        lock.release();
      },
      [&] { wait_once(true); },
      [&] {
        wait_until([&] { return waiters.peek() == 1; });
        wait_once(false);
      });
}

SCENARIO(five_threads_lock_and_wait, -1, 20) {
  const process world(any_below(2) == 0 ? spins::no : spins::yes);
  const fibers chosen(any_below(2) == 0 ? 0 : any_below(32));
  custom_lock lock(static_cast<fairness>(any_below(3)));
  custom_lock::condition changed(lock);
  const auto mixed = [&] {
    for (int round = 0; round < 2; ++round) {
      switch (any_below(5)) {
        case 0: lock.write(); break;
        case 1: lock.write_or_time_out(); break;
        case 2:
          lock.acquire();
          changed.notify_one();
          changed.wait_until(soon());
          lock.release();
          break;
        default: lock.read();
      }
    }
  };
  allow_idling(20 * millisecond);
  run(mixed, mixed, mixed, mixed, mixed);
}

// As wait_unless_stopped() does it. The real std::stop_token would block the machine.
SCENARIO(stop_request_ends_a_wait_anywhere) {
  const process world;
  engine::wait_queue queue;
  engine::state_word word(0);
  std::array<engine::interruption, 2> stops;
  const auto wait_for_nothing = [&](engine::interruption& stop) {
    engine::state_claim wanted(
        word, [](spinpark::state_type) { return acquire_step(); }, false);
    check(!engine::lock_contended(queue, wanted, fairness::bounded, {{}, &stop}), "took it");
  };
  run(
      [&] {
        for (engine::interruption& stop : stops) {
          stop.request();
          word.stir();
        }
      },
      [&] { wait_for_nothing(stops[0]); }, [&] { wait_for_nothing(stops[1]); });
  check(queue.is_empty(), "the idle queue is not empty");
}

// ---- Semaphore, latch and barrier

SCENARIO(two_releases_race_two_acquires) {
  const process world;
  spinpark::counting_semaphore<> permits(0);
  const auto take = [&] { permits.acquire(); };
  const auto give = [&] { permits.release(); };
  run(give, give, take, take);
  check(!permits.try_acquire(), "a permit was made from nothing");
}

SCENARIO(semaphore_timeout_loses_no_permit) {
  const process world;
  spinpark::counting_semaphore<> permits(0);
  run([&] { permits.release(); },
      [&] {
        if (permits.try_acquire_until(soon())) permits.release();
      },
      [&] { permits.acquire(); });
  check(!permits.try_acquire(), "a permit was made from nothing");
}

// With no nodes, both wait on the word. One is about to sleep when a release clears its bit and the
// other, who wants more, sets it again.
SCENARIO(late_sleeper_meets_its_old_value) {
  const process world(spins::no, process::pool::unmapped);
  refuse_to_map_memory();
  custom_lock lock;
  atomic<bool> has_read;
  lock.acquire();
  run(
      [&] {
        spinpark::state_type writer = -1;
        lock.compare_exchange_state(writer, 1);  // Downgrades.
        wait_for(has_read);
        lock.release();
      },
      [&] {
        lock.read();
        has_read.store(true);
      },
      [&] { lock.write(); });
}

SCENARIO(semaphore_is_freed_by_its_waiter, 4) {
  const process world;
  freeable<spinpark::binary_semaphore> done(0);
  plain<int> message;
  run(
      [&] {
        message.set(1);
        done->release();
      },
      [&] {
        done->acquire();
        check(message.get() == 1, "old message");
        done.free();
      });
}

SCENARIO(latch_is_freed_by_its_waiter, 3) {
  const process world;
  freeable<spinpark::latch> done(2);
  std::array<plain<int>, 2> messages;
  const auto send = [&](std::size_t own) {
    messages[own].set(1);
    done->count_down();
  };
  run(
      [&] {
        done->wait();
        check(messages[0].get() + messages[1].get() == 2, "old message");
        done.free();
      },
      [&] { send(0); }, [&] { send(1); });
}

SCENARIO(barrier_orders_two_phases) {
  const process world(any_below(2) == 0 ? spins::no : spins::yes);
  std::array<plain<int>, 3> arrivals;
  plain<int> total;
  const auto add_up = [&]() noexcept {
    total.set(arrivals[0].get() + arrivals[1].get() + arrivals[2].get());
  };
  spinpark::barrier phases(3, add_up);
  const auto stay = [&] {
    for (const int phase : {1, 2}) {
      arrivals[static_cast<std::size_t>(this_thread())].set(phase);
      phases.arrive_and_wait();
      check(total.get() == 2 * phase + 1, "left before the phase ended");
    }
  };
  run(stay, stay, [&] {
    arrivals[2].set(1);
    phases.arrive_and_drop();
  });
}

// ---- Monitor

struct counter : spinpark::monitor {
  explicit counter(age start = age::has_had_a_sleeper) {
    set_age(engine::access::core(static_cast<monitor&>(*this)), start);
  }

  void add_and_unlock(int change) {
    value.set(value.get() + change);
    unlock();
  }

  void count_on_from(int wanted) {
    lock_when([&] { return value.get() == wanted; });
    add_and_unlock(1);
  }

  // Leaves the value as it was, so any other waiter for it must still be woken.
  void watch_for(int wanted) {
    if (lock_when_until([&] { return value.get() == wanted; }, soon())) unlock();
  }

  plain<int> value;
};

SCENARIO(monitor_unlocks_wake_each_other) {
  const process world;
  counter shared;
  run([&] { shared.count_on_from(0); }, [&] { shared.count_on_from(1); },
      [&] { shared.count_on_from(2); });
}

SCENARIO(monitor_timeout_strands_nobody) {
  const process world;
  counter shared;
  run([&] { shared.count_on_from(0); }, [&] { shared.watch_for(1); },
      [&] { shared.count_on_from(1); });
}

SCENARIO(monitor_crowd, -1, 20) {
  const process world(any_below(2) == 0 ? spins::no : spins::yes);
  counter shared(any_age());
  const auto take_turn = [&] {
    if (any_below(2) == 0) shared.watch_for(static_cast<int>(any_below(4)));
    shared.count_on_from(this_thread());
  };
  run(take_turn, take_turn, take_turn, take_turn);
}

}  // namespace
}  // namespace model
