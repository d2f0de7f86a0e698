// The reader-writer lock: cascades of readers, reader slots, and upgrades.
#include <spinpark/detail/shared/core.hpp>

#include "support.hpp"

namespace model {
namespace {

// Three rows keep a writer's scan short, and make the fourth thread share one.
template <int MovesToOpen>
using table = engine::reader_table<3, MovesToOpen>;
using with_slots = engine::table_link<table<1>>;
using without_slots = engine::table_link<table<100>>;

template <class Link = with_slots>
struct shared_fixture {
  // With slots, one read opens them.
  shared_fixture() { read(); }

  // Only a writer ends the slots' epoch, and it can do so at once only if they are empty.
  ~shared_fixture() {
    check(core.try_lock(), "the idle lock is not free");
    core.unlock();
    check(core.state().word().load() == 0 && core.queue().is_empty() &&
              core.queue().admits_newcomer(spinpark::fairness::bounded),
          "the idle lock is not as new");
  }

  void read(const engine::wait_limit* limit = nullptr) {
    if (!core.lock_shared(limit)) return;
    data.read();
    core.unlock_shared();
  }

  void write(const engine::wait_limit* limit = nullptr) {
    if (!core.lock(limit)) return;
    data.write();
    core.unlock();
  }

  void read_then_upgrade(const engine::wait_limit* limit = nullptr) {
    core.lock_upgrade();
    const int seen = data.read();
    if (!core.upgrade(limit)) return core.unlock_upgrade();
    check(data.write() == seen, "a writer got in during an upgrade");
    core.downgrade(engine::to_read);
    check(data.read() == seen + 1, "a writer got in during a downgrade");
    core.unlock_shared();
  }

  engine::shared_core<Link> core;
  protected_data data;
};

SCENARIO(slot_reader_races_a_writer, 4) {
  const process world;
  shared_fixture lock;
  check(lock.core.state().has(engine::shared_bit::open), "the slots did not open");
  run([&] { lock.read(); }, [&] { lock.write(); });
}

SCENARIO(slots_close_and_open_again, 3) {
  const process world;
  shared_fixture lock;
  run(
      [&] {
        lock.read();
        lock.read();
      },
      [&] {
        lock.write();
        lock.read();
      });
}

template <class Link>
void two_readers_and_a_writer() {
  const process world;
  shared_fixture<Link> lock;
  const auto read = [&] { lock.read(); };
  run([&] { lock.write(); }, read, read);
}
SCENARIO(two_slot_readers_and_a_writer) { two_readers_and_a_writer<with_slots>(); }
SCENARIO(two_counted_readers_and_a_writer) { two_readers_and_a_writer<without_slots>(); }

// Neither reader leaves until both are inside.
SCENARIO(release_admits_every_queued_reader) {
  const process world;
  shared_fixture lock;
  atomic<int> inside;
  const auto read_together = [&] {
    lock.core.lock_shared();
    inside.fetch_add(1);
    wait_until([&] { return inside.load() == 2; });
    lock.core.unlock_shared();
  };
  lock.core.lock();
  run([&] { lock.core.unlock(); }, read_together, read_together);
}

SCENARIO(writer_times_out_ahead_of_a_reader) {
  const process world;
  shared_fixture lock;
  const engine::wait_limit limit{{time_in(millisecond)}};
  const bool holder_stays = any_below(2) == 1;
  atomic<bool> has_read;
  lock.core.lock_shared();
  run(
      [&] {
        if (holder_stays) wait_for(has_read);
        lock.core.unlock_shared();
      },
      [&] { lock.write(&limit); },
      [&] {
        lock.read();
        has_read.store(true);
      });
}

SCENARIO(read_hold_is_released_by_another_thread) {
  const process world;
  shared_fixture lock;
  lock.core.lock_shared();
  run([&] { lock.read(); }, [&] { lock.core.unlock_shared(); }, [&] { lock.write(); });
}

SCENARIO(upgrader_races_a_slot_reader, 3) {
  const process world;
  shared_fixture lock;
  run([&] { lock.read(); }, [&] { lock.read_then_upgrade(); });
}

SCENARIO(upgrader_reader_and_writer) {
  const process world;
  shared_fixture lock;
  run([&] { lock.read(); }, [&] { lock.read_then_upgrade(); }, [&] { lock.write(); });
}

SCENARIO(writer_frees_the_lock_after_its_readers) {
  const process world;
  freeable<engine::shared_core<with_slots>> lock;
  atomic<int> entered;
  lock->lock_shared();
  lock->unlock_shared();
  const auto read = [&] {
    lock->lock_shared();
    entered.fetch_add(1);
    lock->unlock_shared();
  };
  run(
      [&] {
        wait_until([&] { return entered.load() == 2; });
        lock->lock();
        lock->unlock();
        lock.free();
      },
      read, read);
}

// The writer may have reserved its turn, or closed the slots, when it stops.
SCENARIO(stalled_writer_is_passed_by_a_reader) {
  const process world;
  shared_fixture lock;
  const auto is_not_holder = [&] { return !lock.core.state().has(engine::shared_bit::writer); };
  allow_idling(promised_delay);
  lock.core.lock_shared();
  run([&] { lock.core.unlock_shared(); },
      [&] {
        allow_stall(is_not_holder);
        lock.core.lock();
        allow_stall({});
        lock.core.unlock();
      },
      [&] { lock.read(); });
}

SCENARIO(five_threads_in_every_mode, -1, 40) {
  const process world(any_below(2) == 0 ? process::spins::no : process::spins::yes);
  shared_fixture lock;
  const auto mixed = [&] {
    for (int round = 0; round < 2; ++round) {
      const engine::wait_limit soon{any_below(3) == 0 ? engine::deadline{time_in(millisecond)}
                                                      : engine::deadline{}};
      const engine::wait_limit* limit = soon.until.is_never() ? nullptr : &soon;
      switch (any_below(6)) {
        case 0: lock.write(limit); break;
        case 1: lock.read_then_upgrade(limit); break;
        case 2:
          if (!lock.core.try_lock()) break;
          lock.data.write();
          lock.core.unlock();
          break;
        default: lock.read(limit);
      }
    }
  };
  run(mixed, mixed, mixed, mixed, mixed);
}

}  // namespace
}  // namespace model
