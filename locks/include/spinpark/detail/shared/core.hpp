// A linked reader-writer lock: readers, writers and upgraders wait in one queue, in order of
// arrival. Newcomers may go first until the first waiter reserves its turn, so nobody starves.
#pragma once

#include <cstdint>
#include <optional>

#include <spinpark/detail/queue/acquire.hpp>
#include <spinpark/detail/shared/state.hpp>
#include <spinpark/detail/tracing/annotations.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Overlapping readers may never free the lock, so a writer reserves its turn before it sleeps
// behind them, not after a wake that would not come.
template <class Link>
class writer_claim : public shared_claim<Link> {
 public:
  explicit writer_claim(shared_state<Link>& state) noexcept : shared_claim<Link>(state, to_write) {}

  std::optional<std::uint32_t> prepare_sleep(std::uint32_t sleep_bit) noexcept {
    const std::optional<std::uint32_t> expected = shared_claim<Link>::prepare_sleep(sleep_bit);
    wait_queue& queue = this->state_.queue();
    is_behind_readers_ = expected && (*expected & shared_bit::writer) == 0;
    if (is_behind_readers_ && queue.admits_newcomer(fairness::bounded)) {
      count(event::handoff);
      queue.reserve_turn();
    }
    return expected;
  }

  [[nodiscard]] nanoseconds longest_sleep() const noexcept {
    return is_behind_readers_ ? this->look_if_passed : end_of_time;
  }

 private:
  bool is_behind_readers_ = false;
};

// A null `limit` is no limit. A stop request must be followed by stir().
template <class Link = table_link<>>
class shared_core : sanitizer_lifetime {
 public:
  // ---- Exclusive

  [[gnu::always_inline]] bool lock(const wait_limit* limit = nullptr) noexcept {
    return annotated_acquire(this, hold::exclusive, /*may_fail=*/limit != nullptr, [&] {
      return sign_if((admits_newcomer() && state_.try_write_if_idle()) ||
                     (refuse_writer(limit), wait_to_write(limit)));
    });
  }

  bool try_lock() noexcept {
    return annotated_acquire(this, hold::exclusive, /*may_fail=*/true,
                             [&] { return sign_if(try_unqueued(to_write)); });
  }

  [[gnu::always_inline]] void unlock() noexcept {
    require_writer();
    annotated_release(this, hold::exclusive, [&] { state_.release_write(); });
  }

  // ---- Shared

  [[gnu::always_inline]] bool lock_shared(const wait_limit* limit = nullptr) noexcept {
    return annotated_acquire(this, hold::shared, /*may_fail=*/limit != nullptr, [&] {
      return (admits_newcomer() && state_.try_read()) ||
             (refuse_writer(limit), wait_to_share(to_read, limit));
    });
  }

  bool try_lock_shared() noexcept {
    return annotated_acquire(this, hold::shared, /*may_fail=*/true,
                             [&] { return may_try_to_share() && state_.try_read(); });
  }

  [[gnu::always_inline]] void unlock_shared() noexcept {
    annotated_release(this, hold::shared, [&] { release_read(); });
  }

  // ---- Upgradable. ThreadSanitizer is told of a read hold, and left to see the atomics, which
  // order one upgrader after another.

  bool lock_upgrade(const wait_limit* limit = nullptr) noexcept {
    const bool taken = (admits_newcomer() && state_.try_take(to_read_upgradably)) ||
                       (refuse_writer(limit), wait_to_share(to_read_upgradably, limit));
    return taken && annotate_upgradable(/*may_fail=*/limit != nullptr);
  }

  bool try_lock_upgrade() noexcept {
    return may_try_to_share() && state_.try_take(to_read_upgradably) &&
           annotate_upgradable(/*may_fail=*/true);
  }

  void unlock_upgrade() noexcept {
    require_upgrader();
    annotated_release(this, hold::shared, [] {});
    state_.convert(shared_bit::upgrader, 0);
  }

  // ---- Conversions. No writer gets in between, and one that fails keeps the hold that it had.

  // The upgrader cannot join the lock's queue, whose first waiter may be waiting for it.
  bool upgrade(const wait_limit* limit = nullptr) noexcept {
    if (try_upgrade()) return true;
    state_.try_take(to_begin_upgrade);
    wait_queue own_queue;
    shared_claim wanted(state_, to_finish_upgrade);
    if (!lock_contended(own_queue, wanted, fairness::barging, limit_or_none(limit),
                        subject(lock_mode::upgrade))) {
      state_.convert(shared_bit::writer, 0);
      return false;
    }
    return sign_if(annotate_conversion(hold::shared, hold::exclusive));
  }

  bool try_upgrade() noexcept {
    require_upgrader();
    return sign_if(state_.try_take(to_upgrade_at_once)) &&
           annotate_conversion(hold::shared, hold::exclusive);
  }

  bool try_shared_to_upgradable() noexcept {
    if (!state_.try_take(to_read_upgradably)) return false;
    release_read();
    record_conversion(this, lock_mode::upgradable);
    return true;
  }

  void upgradable_to_shared() noexcept {
    require_upgrader();
    record_conversion(this, lock_mode::shared);
    state_.convert(shared_bit::upgrader, shared_bit::reader);
  }

  // `to` is to_read or to_read_upgradably.
  void downgrade(shared_request to) noexcept {
    require_writer();
    annotate_conversion(hold::exclusive, hold::shared);
    if (to.adds != to_read.adds) record_conversion(this, lock_mode::upgradable);
    state_.convert(shared_bit::writer | state_.signature(), to.adds);
  }

  void stir() noexcept { state_.stir(); }
  [[nodiscard]] const shared_state<Link>& state() const noexcept { return state_; }
  [[nodiscard]] const wait_queue& queue() const noexcept { return state_.queue(); }

 private:
  static wait_limit limit_or_none(const wait_limit* limit) noexcept {
    return limit != nullptr ? *limit : wait_limit{};
  }

  [[nodiscard]] wait_subject subject(lock_mode mode) const noexcept {
    return {this, &queue().flags, lock_kind::rwlock, mode,
            /*is_behind_writers=*/mode == lock_mode::shared || mode == lock_mode::upgradable};
  }

  [[nodiscard]] bool admits_newcomer() const noexcept {
    return queue().admits_newcomer(fairness::bounded);
  }

  // A try may take a free lock ahead of a reserved turn, but may not prolong the readers' hold.
  [[nodiscard]] bool may_try_to_share() const noexcept {
    return admits_newcomer() || !state_.has(shared_bit::any_holder);
  }

  bool try_unqueued(shared_request wanted) noexcept {
    return (wanted.excludes_readers() || may_try_to_share()) && state_.try_take(wanted);
  }

  [[gnu::noinline]] bool wait_to_write(const wait_limit* limit) noexcept {
    if (admits_newcomer() && state_.try_take(to_write)) return true;
    writer_claim wanted(state_);
    return lock_contended(state_.queue(), wanted, fairness::bounded, limit_or_none(limit),
                          subject(lock_mode::exclusive)) ||
           try_unqueued(to_write);
  }

  [[gnu::noinline]] bool wait_to_share(shared_request request, const wait_limit* limit) noexcept {
    shared_claim wanted(state_, request);
    const lock_mode mode = request.adds == to_read.adds ? lock_mode::shared : lock_mode::upgradable;
    return lock_contended(state_.queue(), wanted, fairness::bounded, limit_or_none(limit),
                          subject(mode)) ||
           try_unqueued(request);
  }

  [[gnu::always_inline]] void release_read() noexcept {
    const bool was_held = state_.release_read();
    abort_on_misuse([&] { return !was_held; }, "shared unlock of a mutex that has no reader");
  }

  // Threads' and fibers' ids are whole pages apart, so two match only 512 GiB apart.
  static std::uint64_t own_signature() noexcept {
    return std::uint64_t{waiter::current().id()} >> 12 << shared_bit::epoch_shift;
  }

  [[gnu::always_inline]] bool sign_if(bool is_taken) noexcept {
#ifndef NDEBUG
    if (is_taken) state_.sign(own_signature());
#endif
    return is_taken;
  }

  // A wait that has a limit ends.
  [[gnu::always_inline]] void refuse_writer(const wait_limit* limit) const noexcept {
    abort_on_misuse(
        [&] {
          const std::uint64_t signature = state_.signature();
          return limit == nullptr && signature != 0 && signature == own_signature();
        },
        "deadlock: lock of a shared mutex that the caller already holds exclusively");
  }

  void require_writer() const noexcept {
    abort_on_misuse(
        [&] { return !state_.has(shared_bit::writer) || state_.has(shared_bit::upgrader); },
        "unlock of a shared mutex that is not held exclusively");
  }

  void require_upgrader() const noexcept {
    abort_on_misuse([&] { return !state_.has(shared_bit::upgrader); },
                    "use of an upgrade hold that nobody has");
  }

  bool annotate_taken(hold mode, bool may_fail) noexcept {
    return annotated_acquire(this, mode, may_fail, [] { return true; });
  }

  bool annotate_upgradable(bool may_fail) noexcept {
    annotate_taken(hold::shared, may_fail);
    record_conversion(this, lock_mode::upgradable);
    return true;
  }

  bool annotate_conversion(hold from, hold to) noexcept {
    annotated_release(this, from, [] {});
    return annotate_taken(to, /*may_fail=*/true);
  }

  shared_state<Link> state_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
