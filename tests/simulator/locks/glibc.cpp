// The algorithms of glibc's default mutex, condition and rwlock, with the accesses that they make.
// Timeouts, cancellation and the other kinds are left out.
#include "locks.hpp"
#include "machine/machine.hpp"

namespace simulator {
namespace {

using word = atomic<std::uint32_t>;
constexpr std::memory_order relaxed = std::memory_order_relaxed;

// A futex that is free, held, or held with sleepers.
class low_level_lock {
 public:
  void lock() {
    std::uint32_t seen = 0;
    if (!state_.compare_exchange_strong(seen, held)) lock_contended();
  }

  // The caller may have been woken in place of another sleeper, so it leaves the lock contended.
  void lock_after_wait() {
    if (state_.exchange(contended) != 0) lock_contended();
  }

  void unlock() {
    if (state_.exchange(0) == contended) futex_wake(&state_, 1);
  }

 private:
  static constexpr std::uint32_t held = 1;
  static constexpr std::uint32_t contended = 2;

  void lock_contended() {
    if (state_.load() == contended) futex_wait(&state_, contended);
    while (state_.exchange(contended) != 0) futex_wait(&state_, contended);
  }

  word state_;
};

class mutex {
 public:
  void lock() {
    kind_.load();
    futex_.lock();
    record_owner();
    users_.store(users_.load() + 1, relaxed);
  }

  void unlock() {
    users_.store(users_.load() - 1, relaxed);
    unlock_for_wait();
  }

  void unlock_for_wait() {
    kind_.load();
    owner_.store(0, relaxed);
    futex_.unlock();
  }

  void lock_after_wait() {
    kind_.load();
    futex_.lock_after_wait();
    record_owner();
  }

 private:
  void record_owner() {
    owner_.load();  // An assertion.
    owner_.store(static_cast<std::uint32_t>(this_thread()) + 1, relaxed);
  }

  low_level_lock futex_;
  word owner_;
  word users_;
  word kind_;
};

// As since glibc 2.41, and in distributions' backports. Waiters join the newer of two groups, each
// with a futex that counts its signals. Signals go to the older, and when all its members have had
// one, the groups change roles.
class condition {
 public:
  void wait(mutex& held) {
    const std::uint64_t arrival = arrivals_.fetch_add(2);
    word& signals = signals_[arrival & 1];
    waiters_.fetch_add(1);
    held.unlock_for_wait();
    for (;;) {
      std::uint32_t seen = signals.load();
      const std::uint64_t start = older_start_.load();
      if (arrival / 2 < start) break;
      if (static_cast<std::int32_t>(seen - static_cast<std::uint32_t>(start)) <= 0) {
        futex_wait(&signals, seen);
      } else if (signals.compare_exchange_weak(seen, seen - 1)) {
        break;
      }
    }
    waiters_.fetch_sub(1);
    held.lock_after_wait();
  }

  void signal() {
    if (waiters_.load() == 0) return;
    guard_.lock();
    word* signalled = unsignalled_.load() != 0 || swap_groups() ? &give_signals(1) : nullptr;
    guard_.unlock();
    if (signalled != nullptr) futex_wake(signalled, 1);
  }

  void broadcast() {
    if (waiters_.load() == 0) return;
    guard_.lock();
    if (const std::uint32_t rest = unsignalled_.load())
      futex_wake(&give_signals(rest), all_sleepers);
    word* signalled = swap_groups() ? &give_signals(unsignalled_.load()) : nullptr;
    guard_.unlock();
    if (signalled != nullptr) futex_wake(signalled, all_sleepers);
  }

 private:
  word& give_signals(std::uint32_t count) {
    word& signals = signals_[~arrivals_.load() & 1];
    signals.fetch_add(count);
    unsignalled_.store(unsignalled_.load() - count, relaxed);
    return signals;
  }

  // Fails if the newer group is empty.
  bool swap_groups() {
    const std::uint64_t start = older_start_.load() + older_size_.load();
    if (arrivals_.load() / 2 == start) return false;
    older_start_.store(start, relaxed);
    const std::uint64_t arrivals = arrivals_.fetch_xor(1);
    signals_[arrivals & 1].store(static_cast<std::uint32_t>(start), relaxed);
    const auto size = static_cast<std::uint32_t>(arrivals / 2 - start);
    older_size_.exchange(size);
    unsignalled_.store(size, relaxed);
    return true;
  }

  atomic<std::uint64_t> arrivals_;  // Twice their number, plus the index of the newer group.
  atomic<std::uint64_t> older_start_;
  word older_size_;
  word unsignalled_;  // Of the older group.
  low_level_lock guard_;
  word waiters_;
  word signals_[2];
};

// The lock is in a read phase or a write phase. One writer at a time is the primary, which waits
// for the readers to leave; whoever ends a phase hands the lock to the other side through a futex.
class rwlock {
 public:
  void read_lock() {
    writer_.load();
    std::uint32_t seen = state_.fetch_add(one_reader) + one_reader;
    while ((seen & (write_phase | has_primary)) == write_phase) {
      if (state_.compare_exchange_weak(seen, seen ^ write_phase)) return announce_phase(0);
    }
    if ((seen & write_phase) != 0) await_phase(0);
  }

  void read_unlock() {
    writer_.load();
    std::uint32_t seen = state_.load();
    std::uint32_t next = 0;
    do {
      next = seen - one_reader;
      if (next == has_primary) next |= write_phase;
    } while (!state_.compare_exchange_weak(seen, next));
    if ((next & write_phase) != 0) announce_phase(write_phase);
  }

  void write_lock() {
    writer_.load();
    std::uint32_t others_may_sleep = 0;
    std::uint32_t seen = state_.fetch_or(has_primary);
    while ((seen & has_primary) != 0) {
      if (sleep_while(primary_futex_, 1)) others_may_sleep = has_sleepers;
      seen = state_.load();
      while ((seen & has_primary) == 0 && !state_.compare_exchange_weak(seen, seen | has_primary)) {
      }
    }
    primary_futex_.store(1 | others_may_sleep, relaxed);
    if ((seen & write_phase) == 0) begin_write_phase(seen | has_primary);
    writer_.store(static_cast<std::uint32_t>(this_thread()) + 1, relaxed);
  }

  void write_unlock() {
    writer_.load();
    writer_.store(0, relaxed);
    const bool wakes_writer = (primary_futex_.exchange(0) & has_sleepers) != 0;
    std::uint32_t seen = state_.load();
    while (!state_.compare_exchange_weak(
        seen, seen ^ has_primary ^ (seen >= one_reader ? write_phase : 0))) {
    }
    if (seen >= one_reader) announce_phase(0);
    if (wakes_writer) futex_wake(&primary_futex_, 1);
  }

 private:
  static constexpr std::uint32_t write_phase = 1;
  static constexpr std::uint32_t has_primary = 2;
  static constexpr std::uint32_t one_reader = 8;
  static constexpr std::uint32_t has_sleepers = 2;  // In either futex.

  // Sleeps at most once. Returns whether it called the kernel.
  static bool sleep_while(word& futex, std::uint32_t value) {
    std::uint32_t seen = futex.load();
    if ((seen & ~has_sleepers) != value ||
        (seen == value && !futex.compare_exchange_weak(seen, value | has_sleepers))) {
      return false;
    }
    futex_wait(&futex, value | has_sleepers);
    return true;
  }

  void begin_write_phase(std::uint32_t seen) {
    while (seen == has_primary) {
      if (state_.compare_exchange_weak(seen, seen | write_phase)) {
        return phase_futex_.store(write_phase, relaxed);
      }
    }
    await_phase(write_phase);
  }

  void announce_phase(std::uint32_t phase) {
    if ((phase_futex_.exchange(phase) & has_sleepers) != 0) futex_wake(&phase_futex_, all_sleepers);
  }

  // The futex follows the state, so it is looked at again once the state shows the phase.
  void await_phase(std::uint32_t phase) {
    for (bool has_begun = false;; has_begun = (state_.load() & write_phase) == phase) {
      while ((phase_futex_.load() & write_phase) != phase) sleep_while(phase_futex_, phase ^ 1);
      if (has_begun) return;
    }
  }

  word state_;
  word phase_futex_;
  word primary_futex_;
  word writer_;
};

}  // namespace

const lock_functions glibc_locks{
    .lock = call_on<mutex, &mutex::lock>,
    .unlock = call_on<mutex, &mutex::unlock>,
    .wait = [](void* waited,
               void* held) { static_cast<condition*>(waited)->wait(*static_cast<mutex*>(held)); },
    .signal = call_on<condition, &condition::signal>,
    .broadcast = call_on<condition, &condition::broadcast>,
    .read_lock = call_on<rwlock, &rwlock::read_lock>,
    .read_unlock = call_on<rwlock, &rwlock::read_unlock>,
    .write_lock = call_on<rwlock, &rwlock::write_lock>,
    .write_unlock = call_on<rwlock, &rwlock::write_unlock>};

}  // namespace simulator
