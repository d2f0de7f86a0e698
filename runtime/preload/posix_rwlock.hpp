// A pthread_rwlock_t on our engine. __cur_writer, __shared and __flags keep their meaning; the rest
// is ours, so glibc's own code cannot share the lock.
//
// glibc's kinds let one side overtake the other, so readers and writers each have a queue: in a
// single one, a reader could be stuck behind a writer that waits for that reader's partner.
//
//   kind                        a reader joins other readers   with both sides queued, next is
//   PREFER_READER               always                         the side that did not hold it last
//   PREFER_WRITER               always                         a writer
//   PREFER_WRITER_NONRECURSIVE  unless a writer is queued      a writer
//
// Real-time priority comes before that last column, and a writer wins a tie.
//
// glibc hands the lock to the next waiter, stalled or not. We leave it free and have the other side
// defer, for a limited time.
#pragma once

#include <pthread.h>
#include <cerrno>
#include <cstddef>

#include <spinpark/detail/queue/acquire.hpp>
#include <spinpark/detail/shared/state.hpp>

#include "posix_mutex.hpp"
#include "settings.hpp"

namespace spinpark::detail {

// A process has one preload, so its locks need no pointer to the table.
//
// glibc's rwlocks use atomics even in a process with one thread, so there the try forms exclude
// other processes from a private lock in shared memory. Those would not see holds in our table.
struct preload_table_link {
  using table_type = reader_table<>;
  using always_atomic = void;

  static table_type& table() noexcept { return process_table; }
  static bool attach() noexcept { return !is_single_threaded(); }

  static inline constinit table_type process_table{};
};

enum class side { readers, writers };

class posix_rwlock {
 public:
  explicit posix_rwlock(pthread_rwlock_t* lock) noexcept : fields_(lock->__data) {}

  [[nodiscard]] bool is_ours() const noexcept { return libc_matches() && is_our_kind(); }
  [[nodiscard]] bool is_process_shared() const noexcept { return fields_.__shared != 0; }
  // For fast paths: false until libc has been checked.
  [[nodiscard]] bool is_known_ours() const noexcept { return libc_has_matched() && is_our_kind(); }

  [[nodiscard]] wait_subject subject(side own) const noexcept {
    return {
        &fields_, &queue(side::writers).flags, lock_kind::rwlock,
        own == side::readers ? lock_mode::shared : lock_mode::exclusive,
        own == side::readers && fields_.__flags == PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP};
  }

  // For a lock that nobody holds or waits for. It calls nothing, so needs no stack frame.
  template <side Own>
  [[gnu::always_inline]] bool try_lock_if_idle() noexcept {
    const std::ptrdiff_t offset = settings.thread_id_offset.load(std::memory_order_relaxed);
    if ((Own == side::readers && reads_overlap()) || (Own == side::writers && offset == 0) ||
        !is_known_ours() || !queue(side::writers).is_empty()) [[unlikely]] {
      return false;
    }
    if constexpr (Own == side::readers) {
      if (!state().try_read_if_idle()) [[unlikely]] {
        return false;
      }
      clear(turn().readers_are_next);
    } else {
      if (!queue(side::readers).is_empty() || !state().try_write_if_idle()) [[unlikely]] {
        return false;
      }
      __atomic_store_n(&fields_.__cur_writer, thread_id_at(offset), __ATOMIC_RELAXED);
      turn().readers_are_next.store(fields_.__flags == PTHREAD_RWLOCK_PREFER_READER_NP,
                                    std::memory_order_relaxed);
      clear(turn().reads_overlap);
    }
    queue(side::readers).acquisitions.advance();
    return true;
  }

  // For when try_lock_if_idle() has failed, and no writer waits.
  [[gnu::always_inline]] bool try_join_readers() noexcept {
    if (!is_known_ours() || !queue(side::writers).is_empty()) return false;
    const bool uses_slots = state().has(shared_bit::open);
    if (!state().try_read()) return false;
    if (!uses_slots) queue(side::readers).acquisitions.advance();
    clear(turn().readers_are_next);
    if (!reads_overlap()) [[unlikely]] {
      turn().reads_overlap.store(true, std::memory_order_relaxed);
    }
    return true;
  }

  int lock(side own, deadline until = {}) noexcept {
    if (__atomic_load_n(&fields_.__cur_writer, __ATOMIC_RELAXED) == this_thread_id())
      return EDEADLK;
    if (own == side::readers && state().has(shared_bit::full)) return EAGAIN;
    const fairness order = lock_order();
    turn_claim wanted(*this, own);
    // A reader may hold the lock already, so it tries whoever is queued.
    const bool may_try = own == side::readers || queue(own).admits_newcomer(order);
    const bool taken = (may_try && wanted.try_take()) ||
                       lock_contended(queue(own), wanted, order, {until}, subject(own));
    end_deferral();
    if (!taken) {
      state().stir();  // The other side may be deferring to us.
      // A free lock never times out, whoever is queued for it.
      if (is_barred(own) || !state().try_take(request(own))) return ETIMEDOUT;
    }
    record_hold(own);
    return 0;
  }

  int try_lock(side own) noexcept {
    if (!turn_claim(*this, own).try_take()) {
      return own == side::readers && state().has(shared_bit::full) ? EAGAIN : EBUSY;
    }
    end_deferral();
    record_hold(own);
    return 0;
  }

  // Any writer's id will do, so that a fork child can release its write hold.
  [[gnu::always_inline]] bool try_fast_unlock() noexcept {
    if (__atomic_load_n(&fields_.__cur_writer, __ATOMIC_RELAXED) == 0) {
      return !reads_overlap() && state().release_if_only_reader();
    }
    release_write();
    return true;
  }

  [[gnu::always_inline]] void unlock() noexcept {
    if (state().has(shared_bit::writer)) {
      release_write();
    } else {
      state().release_read();
    }
  }

 private:
  using state_type = shared_state<preload_table_link>;

  // Beside the readers' queue, three hints.
  struct turns {
    [[no_unique_address]] wait_queue readers;
    atomic<bool> readers_are_next;  // Set by each holder.
    atomic<bool> reads_overlap;     // Since the last write, a reader has found the lock not idle.
    atomic<std::uint16_t> deferring_since;  // Half milliseconds, odd; zero if nobody defers.
  };

  static constexpr std::size_t turns_offset = offsetof(__pthread_rwlock_arch_t, __shared) + 4;
  static_assert(sizeof(state_type) <= offsetof(__pthread_rwlock_arch_t, __cur_writer));
  static_assert(turns_offset + sizeof(turns) <= offsetof(__pthread_rwlock_arch_t, __flags));

  // How long a free lock is kept for a side that does not come for it.
  static constexpr nanoseconds longest_deferral = 30 * millisecond;

  class turn_claim : public shared_claim<preload_table_link> {
   public:
    turn_claim(posix_rwlock& lock, side own) noexcept
        : shared_claim(lock.state(), request(own)), lock_(lock), own_(own) {}

    bool try_take() noexcept {
      if (lock_.must_defer(own_)) return false;
      return own_ == side::readers ? state_.try_read() : shared_claim::try_take();
    }

    std::optional<std::uint32_t> prepare_sleep(std::uint32_t sleep_bit) noexcept {
      // Whose turn it is does not show in the word. Without a label, the other side could defer to
      // us after a change of turn, and so restore the value that we are about to sleep on.
      const std::uint32_t label =
          own_ == side::readers ? shared_bit::first_label : shared_bit::second_label;
      const std::optional<std::uint32_t> expected =
          state_.prepare_sleep(sleep_bit | label, [this](std::uint64_t word) {
            defers_ = !is_blocked(word);
            return !defers_ || lock_.must_defer(own_);
          });
      // Asked again with the sleep bit set: pairs with a waiter that leaves its queue, and then
      // releases or stirs the word.
      return expected && defers_ && !lock_.must_defer(own_) ? std::nullopt : expected;
    }

    [[nodiscard]] nanoseconds longest_sleep() const noexcept {
      return defers_ ? longest_deferral / 2 : look_if_passed;
    }

   private:
    posix_rwlock& lock_;
    side own_;
    bool defers_ = false;
  };

  [[nodiscard]] bool is_our_kind() const noexcept {
    return !is_process_shared() && is_aligned_for_us(&fields_);
  }

  static shared_request request(side own) noexcept {
    return own == side::readers ? to_read : to_write;
  }

  [[nodiscard]] state_type& state() const noexcept {
    return reinterpret_cast<state_type&>(fields_);
  }
  [[nodiscard]] turns& turn() const noexcept {
    return *reinterpret_cast<turns*>(reinterpret_cast<char*>(&fields_) + turns_offset);
  }
  [[nodiscard]] wait_queue& queue(side of) const noexcept {
    return of == side::readers ? turn().readers : state().queue();
  }

  [[nodiscard]] bool reads_overlap() const noexcept {
    return turn().reads_overlap.load(std::memory_order_relaxed);
  }

  [[gnu::always_inline]] static void clear(atomic<bool>& hint) noexcept {
    if (hint.load(std::memory_order_relaxed)) [[unlikely]] {
      hint.store(false, std::memory_order_relaxed);
    }
  }

  [[gnu::always_inline]] void release_write() noexcept {
    __atomic_store_n(&fields_.__cur_writer, 0, __ATOMIC_RELAXED);
    state().release_write();
  }

  [[nodiscard]] bool has_waiter(side of) const noexcept {
    const wait_node* last = queue(of).tail.load();
    return last != nullptr && (last->state.load() & (node_bit::stalled | node_bit::orphan)) == 0;
  }

  // Whether a reader must not join those that hold the lock.
  bool is_barred(side own) noexcept {
    return own == side::readers &&
           fields_.__flags == PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP &&
           has_waiter(side::writers) && (state().drain_slots() & shared_bit::any_reader) != 0;
  }

  // The two queues' first waiters never defer to each other, since only one side is next.
  bool must_defer(side own) noexcept {
    const side other = own == side::readers ? side::writers : side::readers;
    if (!has_waiter(other)) return false;
    if (is_barred(own)) return true;
    if (own == side::writers) state().drain_slots();
    if (const std::uint64_t word = state().word().load(); (word & shared_bit::any_holder) != 0) {
      // If the holder lets go before our attempt, a higher priority must still come first.
      return (word & request(own).blockers) != 0 && top_priority(other) > top_priority(own);
    }
    return is_next(other, own) && !has_stalled(queue(other));
  }

  // Whether the waiters of side `other` get a free lock ahead of side `own`.
  [[nodiscard]] bool is_next(side other, side own) const noexcept {
    if (const int theirs = top_priority(other), ours = top_priority(own); theirs + ours != 0) {
      return theirs != ours ? theirs > ours : other == side::writers;
    }
    if (!has_waiter(own)) return !queue(other).admits_newcomer(lock_order());
    return turn().readers_are_next.load(std::memory_order_relaxed) == (other == side::readers);
  }

  [[nodiscard]] int top_priority(side of) const noexcept {
    const wait_node* best = queue(of).has_real_time_waiter() ? next_in_line(queue(of)) : nullptr;
    return best != nullptr ? best->priority() : 0;
  }

  // Times the deferral to `waiters`. When it is up they are passed, as the stall watchdog would.
  bool has_stalled(wait_queue& waiters) noexcept {
    constexpr nanoseconds tick = millisecond / 2;
    const auto time = static_cast<std::uint16_t>((now() / tick) | 1);
    const std::uint16_t since = turn().deferring_since.load(std::memory_order_relaxed);
    if (since == 0) turn().deferring_since.store(time, std::memory_order_relaxed);
    if (since == 0 || static_cast<std::uint16_t>(time - since) * tick < longest_deferral) {
      return false;
    }
    count(event::stall);
    walk(waiters, waiters.tail.load(), stall_watchdog::pass);
    waiters.end_reservation();
    end_deferral();
    return true;
  }

  void end_deferral() noexcept {
    if (turn().deferring_since.load(std::memory_order_relaxed) != 0) {
      turn().deferring_since.store(0, std::memory_order_relaxed);
    }
  }

  // A reader in a slot finds `readers_are_next` clear already, and writes nothing.
  [[gnu::always_inline]] void record_hold(side own) noexcept {
    atomic<bool>& readers_are_next = turn().readers_are_next;
    if (!state().has(shared_bit::open)) queue(side::readers).acquisitions.advance();
    if (own == side::readers) return clear(readers_are_next);
    __atomic_store_n(&fields_.__cur_writer, this_thread_id(), __ATOMIC_RELAXED);
    // Where writers are preferred, one that only re-takes the lock must still let readers in.
    readers_are_next.store(fields_.__flags == PTHREAD_RWLOCK_PREFER_READER_NP ||
                               (queue(side::writers).is_empty() &&
                                !queue(side::readers).admits_newcomer(lock_order())),
                           std::memory_order_relaxed);
  }

  __pthread_rwlock_arch_t& fields_;
};

}  // namespace spinpark::detail
