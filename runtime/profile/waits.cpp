#include "waits.hpp"

#include <utility>

#include "holds.hpp"
#include "known_locks.hpp"
#include "stacks.hpp"

namespace spinpark::detail::profile {
namespace {

constexpr nanoseconds long_wait = 50 * microsecond;
constexpr nanoseconds longest_deferred = millisecond;

// Chooses which of a thread's short waits to measure: all of a burst, then about one each `period`.
class sampler {
 public:
  bool chooses(nanoseconds time) noexcept {
    if (to_skip_ > 0) {
      --to_skip_;
      return false;
    }
    paid_until_ = std::max(paid_until_, time - burst * period) + period;
    const nanoseconds overdraft = paid_until_ - time;
    if (overdraft > 0) {
      // At random, so as not to fall in step with the program.
      const auto widest = static_cast<std::uint64_t>(std::min(overdraft / period + 2, widest_gap));
      random_ = mix(random_, static_cast<std::uint64_t>(time));
      to_skip_ = static_cast<std::uint32_t>((random_ >> 32) * widest >> 32);
      paid_until_ = std::min(paid_until_, time + widest_gap * period);
    }
    return true;
  }

  void skip() noexcept { ++skipped_; }
  std::uint32_t take_weight() noexcept { return std::exchange(skipped_, 0) + 1; }

 private:
  static constexpr nanoseconds period = 2 * millisecond;
  static constexpr nanoseconds burst = 128;
  static constexpr nanoseconds widest_gap = 512;

  nanoseconds paid_until_ = 0;
  std::uint64_t random_ = 0;
  std::uint32_t to_skip_ = 0;
  std::uint32_t skipped_ = 0;
};

struct wait_state {
  known_lock* lock;
  thread_record* thread;
  record_id lock_id;
  record_id stack;
  record_id waiter;
  std::uint32_t hidden_hold;  // The hold count with the lock that is waited for, or zero.
  bool is_measured;
  bool is_long;
  bool is_live;
  bool has_parked;
  bool is_external;
};

struct finished_wait {
  wait_state state;
  nanoseconds start;
  std::uint64_t length;
  std::uint64_t blamed;  // Still to be charged to the last holder.
  std::uint32_t weight;  // Zero for no wait.
  bool is_contention;
  bool succeeded;
};

struct waiting_state {
  std::array<sampler, 2> samplers;  // For events, and for contention.
  finished_wait deferred{};
  wait_note* spinning = nullptr;
};

[[gnu::tls_model("initial-exec")]] constinit thread_local waiting_state own_waits;

wait_state& state_of(wait_note& note) noexcept {
  static_assert(sizeof(wait_state) <= sizeof note.recorder_state);
  return *reinterpret_cast<wait_state*>(note.recorder_state.data());
}

lock_kind kind_of(const wait_note& note) noexcept {
  return static_cast<lock_kind>(note.subject.kind);
}
lock_mode mode_of(const wait_note& note) noexcept {
  return static_cast<lock_mode>(note.subject.mode);
}
std::uintptr_t lock_address(const wait_note& note) noexcept {
  return reinterpret_cast<std::uintptr_t>(note.subject.lock);
}
bool has_holders(const wait_note& note) noexcept { return kind_of(note) <= lock_kind::spin_lock; }
sampler& sampler_of(const wait_note& note) noexcept {
  return own_waits.samplers[is_contention(kind_of(note)) ? 1 : 0];
}

// Counts each thread or fiber once for each lock.
void count_thread(record_id lock, std::uint64_t who) noexcept {
  constexpr unsigned slot_bits = 18;
  constexpr std::size_t longest_probe = 32;
  constexpr unsigned page_bits = 9;
  constexpr std::size_t page = 1U << page_bits;
  static constinit std::array<std::uint64_t, page + (1U << slot_bits) + longest_probe> counted{};
  const std::uint64_t key = mix(mix(0, lock), who) | 1;
  for (std::size_t probe = 0; probe < longest_probe; ++probe) {
    // The first probes stay in one page, which is all that most programs touch. The rest keep out
    // of it, since it soon fills.
    const std::size_t home = probe < 2 ? key >> (64 - page_bits) : page + (key >> (64 - slot_bits));
    std::uint64_t& slot = counted[home + probe];
    if (load(slot) == key) return;
    if (load(slot) == 0 && replace(slot, 0, key)) {
      add(file.find<lock_record>(lock)->threads, 1);
      return;
    }
  }
  add(file.lost().identities, 1);
}

[[gnu::noinline]] void find_records(wait_note& note, bool is_waiting) noexcept {
  wait_state& state = state_of(note);
  state.is_measured = true;
  state.lock = enter_lock(note.subject);
  // First, since the holder may be about to release.
  if (state.lock != nullptr && is_waiting && has_holders(note)) {
    state.lock->holders.ask(lock_address(note));
  }
  state.stack = intern_own_stack();
  state.lock_id = state.lock != nullptr ? record_of(*state.lock, note, state.stack) : 0;
  if (state.lock_id == 0) return;
  count_thread(state.lock_id, note.fiber != 0 ? note.fiber : thread_serial());
  state.waiter = intern_waiter(state.lock_id, state.stack, mode_of(note));
}

// Release: a reader that sees the odd sequence sees the wait, and the holds before it.
void advance_sequence(thread_record& thread) noexcept {
  __atomic_fetch_add(&thread.sequence, 1, __ATOMIC_ACQ_REL);
}

void enter_live_table(wait_note& note) noexcept {
  wait_state& state = state_of(note);
  if (state.thread == nullptr) state.thread = claim_record(note.fiber);
  // It is odd already if this is a signal handler, inside another wait.
  if (state.thread == nullptr || load(state.thread->sequence) % 2 != 0) return;
  for (std::uint32_t index = holds_in(*state.thread); index-- > 0;) {
    resolve_caller(state.thread->holds[index]);
  }
  const int flags = (note.is_timed ? wait_flag::timed : 0) |
                    (note.subject.is_behind_writers ? wait_flag::behind_writers : 0) |
                    (state.is_external ? wait_flag::external : 0);
  state.thread->wait = {lock_address(note),
                        static_cast<std::uint64_t>(note.start),
                        state.lock_id,
                        state.stack,
                        kind_of(note),
                        mode_of(note),
                        static_cast<std::uint8_t>(flags),
                        0,
                        0};
  advance_sequence(*state.thread);
  state.is_live = true;
}

// From now on the wait is in the live table, and its time builds up against the holders.
void prolong(wait_note& note) noexcept {
  wait_state& state = state_of(note);
  if (!state.is_measured) find_records(note, /*is_waiting=*/true);
  const bool was_long = std::exchange(state.is_long, true);
  if (!was_long && state.lock != nullptr) {
    const std::uint32_t sleepers = state.lock->holders.join(note.start);
    if (auto* lock = file.find<lock_record>(state.lock_id)) raise_to(lock->most_waiters, sleepers);
  }
  if (state.lock != nullptr && has_holders(note)) state.lock->holders.ask(lock_address(note));
  if (was_long) return;
  if (kind_of(note) == lock_kind::rwlock && mode_of(note) != lock_mode::shared) {
    search_holds(lock_address(note), [](live_hold& hold, std::uint64_t word) {
      replace(hold.lock, word, word | live_hold::watched);
      return false;
    });
  }
  enter_live_table(note);
}

void add_to(wait_totals& totals, const finished_wait& wait) noexcept {
  add(totals.count, wait.weight);
  add(totals.time, wait.length * wait.weight);
  add(totals.measured, 1);
  raise_to(totals.longest, wait.length);
  if (wait.state.has_parked) {
    add(totals.parked, 1);
    add(totals.parked_time, wait.length);
  }
  if (!wait.succeeded) add(totals.timeouts, wait.weight);
}

void enter(const finished_wait& wait) noexcept {
  const wait_state& state = wait.state;
  const wait_span span{static_cast<std::uint64_t>(wait.start), wait.length, wait.weight};
  if (wait.is_contention) spread<overall_time_scale>(file.head().timeline, span);
  auto* lock = file.find<lock_record>(state.lock_id);
  if (lock == nullptr) {
    add(file.lost().waits, wait.weight);
    if (wait.is_contention) add(file.lost().wait_time, wait.length * wait.weight);
    return;
  }
  add_to(lock->waits, wait);
  add(lock->histogram[wait_scale::bucket_of(wait.length)], wait.weight);
  if (auto* waiter = file.find<waiter_record>(state.waiter)) add_to(waiter->waits, wait);
  add_to_timeline(*lock, span);
  if (wait.blamed != 0 && load(state.lock->record) == state.lock_id) {
    state.lock->holders.settle(wait.blamed);
  }
}

// Returns the time that is the last holder's to bear.
std::uint64_t stop_blaming(wait_note& note, const finished_wait& wait, nanoseconds end) noexcept {
  known_lock* lock = wait.state.lock;
  if (lock == nullptr) return 0;
  blame& holders = lock->holders;
  // A condition may have been destroyed by now, and its entry used again.
  if (wait.state.is_long && holders.is_in_use() && load(lock->record) == wait.state.lock_id) {
    holders.leave(end);
  }
  if (!has_holders(note)) return 0;
  const std::uint64_t time = wait.state.is_long ? holders.collect(end) : wait.length * wait.weight;
  if (!wait.succeeded) holders.owe(time);  // The holder is still there.
  if (!wait.succeeded || holders.sleepers() != 0) {
    holders.ask(lock_address(note));
  } else {
    holders.withdraw(lock_address(note));
  }
  return wait.succeeded ? time : 0;
}

[[gnu::noinline]] void finish(wait_note& note, bool succeeded) noexcept {
  const nanoseconds end = now();
  const wait_state& state = state_of(note);
  if (!state.is_measured) find_records(note, /*is_waiting=*/false);
  const nanoseconds length = std::max<nanoseconds>(end - note.start, 0);
  const bool is_sample = !state.is_long && length < long_wait;
  finished_wait wait{state,
                     note.start,
                     static_cast<std::uint64_t>(length),
                     0,
                     is_sample ? sampler_of(note).take_weight() : 1,
                     is_contention(kind_of(note)),
                     succeeded};
  wait.blamed = stop_blaming(note, wait, end);
  if (state.hidden_hold != 0) {
    live_hold& hold = state.thread->holds[state.hidden_hold - 1];
    resolve_caller(hold);
    note_of(hold).start = end;
  }

  // The mark sends the release down the path that enters the wait.
  if (succeeded && state.hidden_hold != 0 && note.fiber == 0 && length < longest_deferred &&
      own_waits.deferred.weight == 0) {
    own_waits.deferred = wait;
    std::uint64_t& word = state.thread->holds[state.hidden_hold - 1].lock;
    store(word, load(word) | live_hold::watched);
  } else {
    enter(wait);
  }
  if (state.hidden_hold == 0) return_record_if_idle(note.fiber);
}

// The lock was listed as held before the attempt.
void hide_hold(wait_note& note) noexcept {
  wait_state& state = state_of(note);
  state.thread = find_record(note.fiber);
  if (state.thread == nullptr || !has_holders(note) || mode_of(note) > lock_mode::shared) return;
  const std::uint32_t count = holds_in(*state.thread);
  if (count == 0 || (count == hold_capacity && load(state.thread->holds_missed) != 0)) return;
  std::uint64_t& word = state.thread->holds[count - 1].lock;
  // A release by another thread may have cleared it, in place of the real holder's.
  if (load(word) % live_hold::watched != lock_address(note) && load(word) != 0) return;
  store(word, 0);
  store(state.thread->hold_count, count - 1);
  state.hidden_hold = count;
}

void show_hold(wait_note& note) noexcept {
  const wait_state& state = state_of(note);
  if (state.hidden_hold == 0) return;
  store(state.thread->hold_count, state.hidden_hold);
  store(state.thread->holds[state.hidden_hold - 1].lock,
        hold_word(note.subject.lock, note.subject.mode));
}

}  // namespace

void begin_wait(wait_note& note) noexcept {
  hide_hold(note);
  if (kind_of(note) == lock_kind::spin_lock) own_waits.spinning = &note;
  if (!sampler_of(note).chooses(note.start)) return;
  find_records(note, /*is_waiting=*/true);
  enter_deferred_wait();
}

void begin_forwarded_wait(wait_note& note, bool is_external) noexcept {
  state_of(note).is_external = is_external;
  hide_hold(note);
  will_park(note);
}

void will_park(wait_note& note) noexcept {
  state_of(note).has_parked = true;
  prolong(note);
  enter_deferred_wait();
}

void will_yield() noexcept {
  if (own_waits.spinning != nullptr && now() - own_waits.spinning->start >= long_wait) {
    prolong(*own_waits.spinning);
  }
}

void end_wait(wait_note& note, bool succeeded, nanoseconds latest) noexcept {
  if (own_waits.spinning == &note) own_waits.spinning = nullptr;
  wait_state& state = state_of(note);
  // Before the hold is shown, or the live table would have the thread waiting for itself.
  if (std::exchange(state.is_live, false)) advance_sequence(*state.thread);
  show_hold(note);
  if (state.is_measured || latest - note.start >= long_wait) return finish(note, succeeded);
  sampler_of(note).skip();
}

void enter_deferred_wait() noexcept {
  if (own_waits.deferred.weight == 0) return;
  const finished_wait wait = own_waits.deferred;
  own_waits.deferred.weight = 0;
  enter(wait);
}

}  // namespace spinpark::detail::profile
