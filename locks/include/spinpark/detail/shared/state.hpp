// Who holds a reader-writer lock: a 64-bit word, and at times slots in a reader table.
// Nothing here waits, or decides whose turn it is.
//
//   bit 0       writer    Held exclusively; with `upgrader`, it will be once the readers have left.
//   bits 1, 2   asleep    Set by a sleeper. Whoever clears them wakes all, so no wake is ever owed.
//   bit 3       upgrader  Held by the one reader that may become the writer. Not counted below.
//   bit 4       slotted   There may be read holds in the table.
//   bit 5       open      New readers may use the table. Implies `slotted`, and no sleeper.
//   bits 6, 7   labels    A sleeper may set one with its sleep bit. They are cleared together.
//   bits 8-36   readers   Read holds that are not in the table.
//   bits 37-63  epoch     With the address, names this lock in the table. Zero unless `slotted`,
//                         but that a debug build's writer leaves its signature here while it holds.
//
// A reader enters its slot, then checks `open`. A writer clears `open`, then looks at the slots.
// One of the two sees the other. Whoever finds a closed epoch's slots empty ends that epoch.
//
// Read holds are interchangeable: a release removes one from its thread's slot, or else the word,
// or else any slot. So it may run on any thread, and an idle lock has nothing in the table.
//
// A release from a slot cannot touch the word afterwards, since the lock may be gone. So a sleeper
// that only slots keep waiting marks one as watched, and a watched hold moves to the word to be
// released. Only holders move holds, so a waiter that stalls holds nothing.
#pragma once

#include <cstdint>
#include <optional>

#include <spinpark/detail/queue/wait_queue.hpp>
#include <spinpark/detail/shared/reader_table.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

namespace shared_bit {

inline constexpr std::uint64_t writer = 1;
inline constexpr std::uint32_t first_label = 64;
inline constexpr std::uint32_t second_label = 128;
inline constexpr std::uint64_t asleep = anyone_asleep | first_label | second_label;
inline constexpr std::uint64_t upgrader = 8;
inline constexpr std::uint64_t slotted = 16;
inline constexpr std::uint64_t open = 32;
inline constexpr std::uint64_t reader = 256;
inline constexpr std::uint64_t full = reader << 28;  // As many readers as glibc allows.
inline constexpr std::uint64_t readers = 2 * full - reader;
inline constexpr int epoch_shift = 37;
inline constexpr std::uint64_t epoch = ~std::uint64_t{0} << epoch_shift;

inline constexpr std::uint64_t any_reader = readers | slotted;
inline constexpr std::uint64_t any_holder = writer | upgrader | any_reader;

}  // namespace shared_bit

// What an acquire adds to the word, and which bits forbid it.
struct shared_request {
  std::uint64_t adds;
  std::uint64_t blockers;

  [[nodiscard]] constexpr bool excludes_readers() const noexcept {
    return (blockers & shared_bit::readers) == shared_bit::readers;
  }
};

[[gnu::visibility("hidden")]] inline constexpr shared_request to_read{
    shared_bit::reader, shared_bit::writer | shared_bit::full};
[[gnu::visibility("hidden")]] inline constexpr shared_request to_write{shared_bit::writer,
                                                                       shared_bit::any_holder};
[[gnu::visibility("hidden")]] inline constexpr shared_request to_read_upgradably{
    shared_bit::upgrader, shared_bit::writer | shared_bit::upgrader};
// The upgrader's two steps: keep new readers out, then see that the others have left.
[[gnu::visibility("hidden")]] inline constexpr shared_request to_begin_upgrade{shared_bit::writer,
                                                                               0};
[[gnu::visibility("hidden")]] inline constexpr shared_request to_finish_upgrade{
    0 - shared_bit::upgrader, shared_bit::any_reader};
[[gnu::visibility("hidden")]] inline constexpr shared_request to_upgrade_at_once{
    shared_bit::writer - shared_bit::upgrader, shared_bit::any_reader};

// All zero when new. `Link` finds the reader table. The queue is here so that the hints fit in its
// padding: 24 bytes and the link.
template <class Link>
class shared_state {
 public:
  [[nodiscard]] wait_queue& queue() noexcept { return queue_; }
  [[nodiscard]] const wait_queue& queue() const noexcept { return queue_; }
  [[nodiscard]] const atomic<std::uint64_t>& word() const noexcept { return word_; }

  // Whether any of `bits` is set. Exact only for what the caller holds.
  [[nodiscard]] bool has(std::uint64_t bits) const noexcept {
    return (word_.load(std::memory_order_relaxed) & bits) != 0;
  }

  // ---- Acquiring

  [[gnu::always_inline]] bool try_read() noexcept {
    // Acquire: pairs with open_slots(), for the link.
    std::uint64_t seen = word_.load(std::memory_order_acquire);
    if ((seen & shared_bit::open) != 0) {
      if (enter_slot(seen)) return true;
    } else if ((seen & to_read.blockers) == 0 && replace(seen, seen + shared_bit::reader)) {
      note_read();
      return true;
    }
    return try_take(to_read);
  }

  // Guesses that the word is zero. That saves a load, which on Intel processors is slow straight
  // after an atomic on the same word. A wrong guess takes the cache line from other readers.
  [[gnu::always_inline]] bool try_read_if_idle() noexcept {
    std::uint64_t idle = 0;
    if (!word_.compare_exchange_strong(idle, shared_bit::reader)) return false;
    queue_.acquisitions.advance();
    return true;
  }

  // May fail on a free lock, which try_take() does not.
  [[gnu::always_inline]] bool try_write_if_idle() noexcept {
    std::uint64_t idle = 0;
    if (skips_atomics() && has(~idle)) return false;
    if (!replace(idle, shared_bit::writer)) return false;
    note_write();
    return true;
  }

  // A request that excludes readers closes the slots, even if it then fails.
  [[gnu::noinline]] bool try_take(shared_request wanted) noexcept {
    for (;;) {
      std::uint64_t seen = wanted.excludes_readers() ? drain_slots() : word_.load();
      if ((seen & wanted.blockers) != 0) return false;
      std::uint64_t next = seen + wanted.adds;
      if ((next & shared_bit::writer) != 0) next &= ~shared_bit::open;
      if (replace(seen, next)) break;
    }
    if (wanted.adds == shared_bit::reader) note_read();
    if (wanted.excludes_readers()) note_write();
    return true;
  }

  // If `must_wait(word)`, sees to it that a release will wake the caller, and returns the value to
  // sleep on. That value tells which release, so it is safe to sleep on whoever restores it.
  template <class MustWait>
  std::optional<std::uint32_t> prepare_sleep(std::uint32_t sleep_bit, MustWait must_wait) noexcept {
    for (;;) {
      std::uint64_t seen = drain_slots();
      if (!must_wait(seen)) return std::nullopt;
      const std::uint64_t marked = seen | sleep_bit;
      if (marked != seen && !word_.compare_exchange_strong(seen, marked)) continue;
      if ((marked & shared_bit::any_reader) == shared_bit::slotted) {
        reader_slot* slot = link_.table().find(key(marked));
        if (slot == nullptr || !slot->watch(key(marked))) continue;
      }
      return static_cast<std::uint32_t>(marked);
    }
  }

  // Closes the slots, and ends their epoch if they are empty. Returns the word, never `open`.
  std::uint64_t drain_slots() noexcept {
    for (;;) {
      std::uint64_t seen = word_.load();
      if ((seen & shared_bit::open) != 0) {
        word_.fetch_and(~shared_bit::open);
        continue;
      }
      if ((seen & shared_bit::slotted) == 0 || link_.table().find(key(seen)) != nullptr) {
        return seen;
      }
      constexpr std::uint64_t epoch_bits = shared_bit::slotted | shared_bit::epoch;
      const std::uint64_t drained = seen & epoch_bits;
      while ((seen & epoch_bits) == drained) {
        if (word_.compare_exchange_weak(seen, seen & ~(epoch_bits | shared_bit::asleep))) {
          wake(seen);
          break;
        }
      }
    }
  }

  // Makes every sleeper look again.
  void stir() noexcept { convert(0, 0); }

  // ---- Releasing. After its last atomic the lock may be freed, so only its address is used.

  // Returns false, and releases nothing, if there is no read hold.
  [[gnu::always_inline]] bool release_read() noexcept {
    std::uint64_t seen = word_.load(std::memory_order_acquire);
    if ((seen & shared_bit::slotted) != 0) {
      const reader_key own = key(seen);
      if (link_.table().own_slot(own).leave_unless_watched(own) == departure::left) return true;
    } else if ((seen & shared_bit::asleep) == 0 && (seen & shared_bit::readers) != 0 &&
               replace(seen, seen - shared_bit::reader)) {
      return true;
    }
    return release_any_read();
  }

  // The same guess as in try_read_if_idle().
  [[gnu::always_inline]] bool release_if_only_reader() noexcept {
    std::uint64_t alone = shared_bit::reader;
    return word_.compare_exchange_strong(alone, 0U);
  }

  // For the writer, once it holds the lock alone.
  void sign(std::uint64_t signature) noexcept {
    word_.fetch_or(signature, std::memory_order_relaxed);
  }

  // Zero if there is no writer, or it has not signed.
  [[nodiscard]] std::uint64_t signature() const noexcept {
    const std::uint64_t word = word_.load(std::memory_order_relaxed);
    return (word & shared_bit::slotted) == 0 ? word & shared_bit::epoch : 0;
  }

  // Beside a writer the word holds only sleep bits and its signature.
  [[gnu::always_inline]] void release_write() noexcept {
    if (skips_atomics() && !has(shared_bit::asleep)) {
      word_.store(0, std::memory_order_release);
      return;
    }
    wake(word_.exchange(0));
  }

  // Gives up `held` and takes `wanted`, which must ask for no more, in one step.
  void convert(std::uint64_t held, std::uint64_t wanted) noexcept {
    std::uint64_t seen = word_.load();
    while (!word_.compare_exchange_weak(seen, (seen - held + wanted) & ~shared_bit::asleep)) {
    }
    wake(seen);
  }

 private:
  using table_type = typename Link::table_type;
  using departure = reader_slot::departure;

  [[nodiscard]] reader_key key(std::uint64_t word) const noexcept {
    return {&word_, static_cast<std::uint32_t>(word >> shared_bit::epoch_shift)};
  }

  static bool skips_atomics() noexcept {
    return !requires { typename Link::always_atomic; }
    &&is_single_threaded();
  }

  // `seen` was just read from the word.
  [[gnu::always_inline]] bool replace(std::uint64_t& seen, std::uint64_t next) noexcept {
    if (!skips_atomics()) return word_.compare_exchange_strong(seen, next);
    std::atomic_signal_fence(std::memory_order_seq_cst);
    word_.store(next, std::memory_order_relaxed);
    std::atomic_signal_fence(std::memory_order_seq_cst);
    return true;
  }

  [[gnu::always_inline]] void wake(std::uint64_t seen) const noexcept {
    if ((seen & shared_bit::asleep) != 0) [[unlikely]] {
      unpark(&word_, static_cast<std::uint32_t>(seen), all_sleepers);
    }
  }

  // ---- Entering and leaving slots

  [[gnu::always_inline]] bool enter_slot(std::uint64_t seen) noexcept {
    reader_slot& slot = link_.table().own_slot(key(seen));
    if (!slot.enter(key(seen))) return false;
    // Also acquires from the last writer: every change since has been a read-modify-write.
    if (((word_.load() ^ seen) & (shared_bit::open | shared_bit::epoch)) == 0) return true;
    withdraw(slot, key(seen));
    return false;
  }

  // Takes back a hold that came too late. A writer may have missed it and be inside, so it must
  // not move to the word. If a release took it, the hold that this left behind is ours to remove.
  [[gnu::noinline]] void withdraw(reader_slot& slot, reader_key late) noexcept {
    if (slot.leave_unless_watched(late) == departure::left) return;
    if (slot.leave(late)) {
      stir();
    } else {
      release_any_read();
    }
  }

  [[gnu::noinline]] bool release_any_read() noexcept {
    for (int owed = 1; owed > 0;) {
      const std::uint64_t seen = word_.load();
      if ((seen & shared_bit::any_reader) == 0) return false;
      if (reader_slot* slot = slot_to_leave(seen)) {
        owed -= leave_slot(*slot, key(seen));
      } else if ((seen & shared_bit::readers) != 0) {
        owed -= leave_word(seen) ? 1 : 0;
      } else {
        drain_slots();  // Holds came and went round the search. Closed, they cannot.
      }
    }
    return true;
  }

  reader_slot* slot_to_leave(std::uint64_t seen) noexcept {
    if ((seen & shared_bit::slotted) == 0) return nullptr;
    reader_slot& own = link_.table().own_slot(key(seen));
    if (own.holds(key(seen))) return &own;
    return (seen & shared_bit::readers) != 0 ? nullptr : link_.table().find(key(seen));
  }

  // Returns by how many the lock's holds fell: 1, 0 if one only moved to the word, or -1 if another
  // release took that one meanwhile.
  int leave_slot(reader_slot& slot, reader_key held) noexcept {
    const departure result = slot.leave_unless_watched(held);
    if (result != departure::watched) return result == departure::left ? 1 : 0;
    word_.fetch_add(shared_bit::reader);
    return slot.leave(held) ? 0 : -1;
  }

  bool leave_word(std::uint64_t seen) noexcept {
    const std::uint64_t next = seen - shared_bit::reader;
    const bool unblocks = (next & shared_bit::readers) == 0 || (seen & shared_bit::full) != 0;
    if (!replace(seen, unblocks ? next & ~shared_bit::asleep : next)) return false;
    if (unblocks) wake(seen);
    return true;
  }

  // ---- Opening the slots

  // A read on another thread than the last has moved the word's cache line. The slots open when
  // such moves, since the last write, have cost more than closing the slots will.
  [[gnu::always_inline]] void note_read() noexcept {
    queue_.acquisitions.advance();
    if (last_row_.load(std::memory_order_relaxed) != table_type::own_row()) note_move();
  }

  [[gnu::always_inline]] void note_write() noexcept {
    queue_.acquisitions.advance();
    moves_.store(0, std::memory_order_relaxed);
  }

  [[gnu::noinline]] void note_move() noexcept {
    last_row_.store(table_type::own_row(), std::memory_order_relaxed);
    const int moves = moves_.load(std::memory_order_relaxed) + 1;
    const bool is_due = moves >= table_type::moves_to_open;
    moves_.store(static_cast<std::uint8_t>(is_due ? 0 : moves), std::memory_order_relaxed);
    if (is_due) open_slots();
  }

  // Called with a read hold. A writer that gave up may have left an epoch to end first.
  void open_slots() noexcept {
    constexpr std::uint64_t obstacles = shared_bit::writer | shared_bit::asleep;
    if (has(obstacles | shared_bit::open) || !queue_.admits_newcomer(fairness::bounded) ||
        !link_.attach()) {
      return;
    }
    const std::uint64_t epoch = std::uint64_t{link_.table().next_epoch()}
                                << shared_bit::epoch_shift;
    std::uint64_t seen = drain_slots();
    while (
        (seen & (obstacles | shared_bit::slotted)) == 0 &&
        !word_.compare_exchange_weak(seen, seen | epoch | shared_bit::slotted | shared_bit::open)) {
    }
  }

  [[no_unique_address]] wait_queue queue_;
  atomic<std::uint8_t> last_row_{0};
  atomic<std::uint8_t> moves_{0};
  atomic<std::uint64_t> word_{0};
  [[no_unique_address]] Link link_;
};

// What every claim on a shared_state has in common. Sleepers are all woken together, and a
// successor may be a reader that can go at once, so no wake is owed and none put off.
template <class Link>
class shared_claim {
 public:
  shared_claim(shared_state<Link>& state, shared_request wanted) noexcept
      : state_(state), wanted_(wanted) {}

  bool try_take() noexcept { return state_.try_take(wanted_); }

  std::optional<std::uint32_t> prepare_sleep(std::uint32_t sleep_bit) noexcept {
    return state_.prepare_sleep(sleep_bit, [this](std::uint64_t word) { return is_blocked(word); });
  }

  [[nodiscard]] const atomic<std::uint64_t>& word() const noexcept { return state_.word(); }
  static void note_woken(std::uint32_t /*sleep_bit*/) noexcept {}
  static bool owes_wake() noexcept { return false; }
  static void defer_successor(wait_node& /*node*/) noexcept {}
  [[nodiscard]] bool is_shared() const noexcept { return !wanted_.excludes_readers(); }

 protected:
  // A writer that was passed as stalled no longer holds readers back, so no release may ever wake
  // it. It must wake by itself to find that out, and queue again.
  static constexpr nanoseconds look_if_passed = second;

  [[nodiscard]] bool is_blocked(std::uint64_t word) const noexcept {
    return (word & wanted_.blockers) != 0;
  }

  shared_state<Link>& state_;

 private:
  shared_request wanted_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
