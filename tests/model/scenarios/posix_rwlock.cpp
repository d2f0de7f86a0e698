// The preload's reader-writer lock, whose two sides queue apart and defer to each other. Unless a
// waiter stalls, the timer that ends a deferral cannot fire, so one in vain is a lost wake-up.
#include "posix_rwlock.hpp"

#include "support.hpp"

namespace model {
namespace {

using engine::side;

struct rwlock_fixture {
  explicit rwlock_fixture(unsigned kind) { fields.__data.__flags = kind; }

  ~rwlock_fixture() {
    check(lock.try_lock(side::writers) == 0, "the idle lock is not free");
    lock.unlock();
  }

  void use(side own, engine::deadline until = {}) {
    if (lock.lock(own, until) != 0) return check(until.has_passed(), "gave up early");
    own == side::readers ? data.read() : data.write();
    lock.unlock();
  }

  pthread_rwlock_t fields = PTHREAD_RWLOCK_INITIALIZER;
  engine::posix_rwlock lock{&fields};
  protected_data data;
};

unsigned either_preference() {
  return any_below(2) == 0 ? PTHREAD_RWLOCK_PREFER_READER_NP
                           : PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
}

SCENARIO(both_sides_queue_behind_a_writer) {
  const process world;
  rwlock_fixture shared(either_preference());
  shared.lock.lock(side::writers);
  run([&] { shared.lock.unlock(); }, [&] { shared.use(side::readers); },
      [&] { shared.use(side::writers); });
}

// A reader that slips in makes the writers next. The queued reader defers to the first of them, and
// the second then defers to it, both on a free lock.
SCENARIO(sides_defer_to_each_other_in_turn, 1) {
  const process world;
  rwlock_fixture shared(PTHREAD_RWLOCK_PREFER_READER_NP);
  const auto write = [&] { shared.use(side::writers); };
  shared.lock.lock(side::writers);
  run(
      [&] {
        wait_until_asleep(1, 2, 3);
        shared.lock.unlock();
        shared.use(side::readers);
      },
      [&] { shared.use(side::readers); }, write, write);
}

SCENARIO(reader_reads_again_while_a_writer_waits, 3) {
  const process world;
  rwlock_fixture shared(PTHREAD_RWLOCK_PREFER_READER_NP);
  shared.lock.lock(side::readers);
  run(
      [&] {
        shared.use(side::readers);
        shared.lock.unlock();
      },
      [&] { shared.use(side::writers); });
}

SCENARIO(writer_times_out_as_the_last_reader_leaves) {
  const process world;
  rwlock_fixture shared(PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP);
  const engine::deadline until{time_in(millisecond)};
  shared.lock.lock(side::readers);
  run([&] { shared.lock.unlock(); }, [&] { shared.use(side::writers, until); },
      [&] { shared.use(side::readers); });
}

SCENARIO(reader_passes_a_stalled_writer) {
  const process world;
  rwlock_fixture shared(either_preference());
  const auto& state =
      reinterpret_cast<engine::shared_state<engine::preload_table_link>&>(shared.fields);
  const auto is_not_holder = [&] { return !state.has(engine::shared_bit::writer); };
  allow_idling(promised_delay);
  shared.lock.lock(side::readers);
  run([&] { shared.lock.unlock(); },
      [&] {
        allow_stall(is_not_holder);
        shared.lock.lock(side::writers);
        allow_stall({});
        shared.lock.unlock();
      },
      [&] { shared.use(side::readers); });
}

SCENARIO(five_threads_read_and_write, -1, 40) {
  const process world(any_below(2) == 0 ? process::spins::no : process::spins::yes);
  rwlock_fixture shared(any_below(3));
  const auto mixed = [&] {
    for (int round = 0; round < 2; ++round) {
      const side own = any_below(2) == 0 ? side::readers : side::writers;
      shared.use(own, {any_below(4) == 0 ? time_in(millisecond) : never});
    }
  };
  run(mixed, mixed, mixed, mixed, mixed);
}

}  // namespace
}  // namespace model
