// Litmus tests of the machine itself: what it must find, what it must not, and what it cannot.
#include "support.hpp"

namespace model {
namespace {

constexpr std::memory_order relaxed = std::memory_order_relaxed;
constexpr std::memory_order acquire = std::memory_order_acquire;
constexpr std::memory_order release = std::memory_order_release;
constexpr std::memory_order seq_cst = std::memory_order_seq_cst;

constexpr effort finds(const char* what) { return {4, 0, what}; }
constexpr effort never_fails{4, 1};

void pass_message(std::memory_order sends, std::memory_order receives) {
  plain<int> message;
  atomic<bool> sent;
  run(
      [&] {
        message.set(1);
        sent.store(true, sends);
      },
      [&] { check(!sent.load(receives) || message.get() == 1, "old message"); });
}
SCENARIO(release_and_acquire_pass_a_message, never_fails) { pass_message(release, acquire); }
SCENARIO(relaxed_store_passes_no_message, finds("data race")) { pass_message(relaxed, acquire); }
SCENARIO(relaxed_load_takes_no_message, finds("data race")) { pass_message(release, relaxed); }

void buffer_stores(std::memory_order stores, std::memory_order loads) {
  std::array<atomic<int>, 2> flags;
  std::array<int, 2> seen{};
  const auto side = [&](std::size_t own) {
    flags[own].store(1, stores);
    seen[own] = flags[1 - own].load(loads);
  };
  run([&] { side(0); }, [&] { side(1); });
  check(seen[0] + seen[1] > 0, "both missed");
}
SCENARIO(seq_cst_orders_store_before_load, never_fails) { buffer_stores(seq_cst, seq_cst); }
SCENARIO(release_store_may_be_late, finds("both missed")) { buffer_stores(release, seq_cst); }
SCENARIO(acquire_load_may_be_early, finds("both missed")) { buffer_stores(seq_cst, acquire); }

void read_independent_writes(std::memory_order loads) {
  std::array<atomic<int>, 2> flags;
  std::array<bool, 2> saw_own_first{};
  const auto reader = [&](std::size_t own) {
    saw_own_first[own] = flags[own].load(loads) == 1 && flags[1 - own].load(loads) == 0;
  };
  run([&] { flags[0].store(1); }, [&] { flags[1].store(1); }, [&] { reader(0); },
      [&] { reader(1); });
  check(!saw_own_first[0] || !saw_own_first[1], "orders differ");
}
SCENARIO(seq_cst_readers_agree_on_order, never_fails) { read_independent_writes(seq_cst); }
SCENARIO(acquire_readers_may_differ, finds("orders differ")) { read_independent_writes(acquire); }

SCENARIO(loads_of_one_atomic_never_go_back, never_fails) {
  atomic<int> counter;
  run(
      [&] {
        for (int value = 1; value <= 3; ++value) counter.store(value, relaxed);
      },
      [&] {
        const int first = counter.load(relaxed);
        check(counter.load(relaxed) >= first, "went back");
      });
}

// Thread 0 releases 1. The message is read by whoever sees the 2 that follows it.
template <class Follow>
void follow_a_release(bool on_same_thread, Follow follow) {
  plain<int> message;
  atomic<int> flag;
  run(
      [&] {
        message.set(1);
        flag.store(1, release);
        if (on_same_thread) follow(flag);
      },
      [&] {
        if (!on_same_thread && flag.load(relaxed) == 1) follow(flag);
      },
      [&] { check(flag.load(acquire) != 2 || message.get() == 1, "old message"); });
}
SCENARIO(addition_continues_a_release, never_fails) {
  follow_a_release(false, [](atomic<int>& flag) { flag.fetch_add(1, relaxed); });
}
SCENARIO(store_ends_a_release, finds("data race")) {
  follow_a_release(false, [](atomic<int>& flag) { flag.store(2, relaxed); });
}
SCENARIO(own_store_ends_a_release_too, finds("data race")) {
  follow_a_release(true, [](atomic<int>& flag) { flag.store(2, relaxed); });
}

// C++ and aarch64 allow both outcomes below. Relacy cannot produce them, since a load never reads
// a store that has yet to run, and stores take effect in the order in which they run.
SCENARIO(gap_no_load_buffering, never_fails) {
  std::array<atomic<int>, 2> flags;
  std::array<int, 2> seen{};
  const auto side = [&](std::size_t own) {
    seen[own] = flags[own].load(relaxed);
    flags[1 - own].store(1, relaxed);
  };
  run([&] { side(0); }, [&] { side(1); });
  check(seen[0] + seen[1] < 2, "the gap has closed");
}

SCENARIO(gap_no_crossed_stores, never_fails) {
  std::array<atomic<int>, 2> flags;
  const auto side = [&](std::size_t own) {
    flags[own].store(1, relaxed);
    flags[1 - own].store(2, relaxed);
  };
  run([&] { side(0); }, [&] { side(1); });
  check(flags[0].load() + flags[1].load() > 2, "the gap has closed");
}

SCENARIO(weak_exchange_may_fail, finds("failed")) {
  atomic<int> word;
  int expected = 0;
  check(word.compare_exchange_weak(expected, 1), "failed");
}

SCENARIO(wake_before_store_is_lost, finds("lost wake-up")) {
  engine::futex_word word;
  run(
      [&] {
        engine::futex_wake(&word, 1);
        word.store(1);
      },
      [&] {
        while (word.load() == 0) engine::futex_wait(word, 0);
      });
}

SCENARIO(sleep_may_end_spuriously, finds("woke early")) {
  engine::futex_word word;
  run(
      [&] {
        word.store(1);
        engine::futex_wake(&word, 1);
      },
      [&] {
        engine::futex_wait(word, 0);
        check(word.load() == 1, "woke early");
      });
}

SCENARIO(far_timer_rescues_nobody, finds("lost wake-up")) { sleep_for(25 * millisecond); }

SCENARIO(requeued_sleeper_misses_the_old_word, finds("lost wake-up")) {
  engine::futex_word from;
  const engine::futex_word to;
  run([&] { engine::futex_wait(from, 0); },
      [&] {
        engine::futex_requeue(from, 0, to);
        from.store(1);
        engine::futex_wake(&from, 1);
      });
}

// The load comes first in every execution, but nothing orders it before the free.
SCENARIO(unordered_touch_counts_as_after_free, finds("touch after free")) {
  freeable<atomic<int>> object;
  atomic<bool> done;
  run(
      [&] {
        object->load();
        done.store(true, relaxed);
      },
      [&] {
        wait_for(done);
        object.free();
      });
}

SCENARIO(leaked_node_is_found, finds("leaked")) {
  const process world;
  engine::process_nodes.take(&world, 1);
}

}  // namespace
}  // namespace model
