// How a waiter for a lock passes the time: how long it spins, when it naps, and whom it wakes
// early. All of it is about speed. acquire.hpp loses no wake-up whatever is answered here.
//
// A nap is a short timed sleep with no sleep bit, so the holders meanwhile make no system call.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <utility>

#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/queue/wait_queue.hpp>
#include <spinpark/detail/spinning.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// What wait_policy knows of the wait. `time` is the waiter's latest reading of the clock.
struct wait_terms {
  wait_queue& queue;
  caller_priority& priority;
  nanoseconds& time;
  fairness order;
  bool is_mutex;
  bool is_fiber;
  bool has_limit;
};

// Lives for one wait.
class wait_policy {
  static constexpr nanoseconds longest_spin = 16 * microsecond;
  static constexpr nanoseconds first_pause = 50;
  [[gnu::visibility("hidden")]] static constexpr int pause_doublings = 3;
  static constexpr int spins_per_probe = 50;
  static constexpr nanoseconds longest_spin_behind_reservation = 2 * microsecond;
  // A thread that contends this often adds enough load to be worth putting to sleep.
  static constexpr nanoseconds frequent = 5 * microsecond;
  static constexpr int races_for_the_frequent = 2;
  static constexpr int races_for_others = 8;

  static constexpr int spins_per_watch = 16;
  static constexpr nanoseconds watch_length = 1200;  // The count of turns must not wrap.
  static constexpr int transfers_per_handover = 3;
  static constexpr nanoseconds longest_fast_turn = 16 * microsecond;

  static constexpr nanoseconds nap = 150 * microsecond;
  // Among many, an occasional run of a whole time slice would dwarf shorter ones.
  static constexpr nanoseconds nap_in_line = 400 * microsecond;
  static constexpr int most_naps_as_second = 4;
  static constexpr int refusals_per_nap = 32;
  static constexpr nanoseconds patience = 500 * microsecond;
  static constexpr int few_cpus = 4;

 public:
  explicit wait_policy(const wait_terms& terms) noexcept : terms_(terms) {}
  wait_policy(const wait_policy&) = delete;
  wait_policy& operator=(const wait_policy&) = delete;
  ~wait_policy() {
    if (!terms_.is_fiber) own_history().contended_until.store(time(), std::memory_order_relaxed);
  }

  // ---- For a newcomer

  // Returns whether `try_take()` succeeded.
  template <class TryTake>
  bool spin_as_newcomer(TryTake try_take) {
    if (!spins()) return false;
    if (history().is_warm() || one_in(spins_per_watch, time())) {
      history().record_watch(is_hot_now());
      if (history().is_hot()) {
        // A queue would let shared waiters back in one after another, each to contend again.
        if (terms_.is_mutex || cpus() <= few_cpus) return false;
        time() = pause_for(time(), longest_spin);
      }
    }
    return poll(try_take, /*is_first=*/false);
  }

  // Asked when the word has no sleep bit. The first waiter may then be waiting for a CPU, and if
  // all who came meanwhile queued behind it, the lock and their CPUs would idle until it ran.
  [[nodiscard]] bool sleeps_before_queueing() const noexcept {
    return !queue().is_empty() && (has_spun_in_full_ || !spins_pay());
  }

  // ---- For a waiter behind one that is awake. These end by themselves, or once `has_left()`.

  template <class HasLeft>
  void spin_behind(HasLeft has_left) noexcept {
    if (!spins_pay() || (cpus() <= 2 && terms_.order != fairness::fifo) || saves_cpu()) return;
    time() = now();
    for (const nanoseconds end = time() + longest_spin; time() < end && !has_left();) {
      time() = pause_for(time(), first_pause);
    }
  }

  // The kernel often queues a woken thread behind the running holder, for a whole time slice. One
  // that its own timer wakes gets the idle CPU. So the next in line for a hot lock naps too.
  template <class HasLeft>
  void wait_after_early_wake(HasLeft has_left) noexcept {
    if (!saves_cpu() || !may_nap()) return spin_behind(has_left);
    for (int naps = 0; naps < most_naps_as_second && !has_left(); ++naps) futex_nap(nap_in_line);
    time() = now();
  }

  // ---- Around any sleep

  void begin_sleep() noexcept {
    slept_since_ = time();
    turns_before_sleep_ = queue().acquisitions.read();
  }

  // Turnover is fast if a wake for each release would have cost about as much as the work between
  // them. The count of turns wraps, so a fast lock may look slow, but never the reverse.
  void end_sleep(bool was_nap) noexcept {
    turns_over_fast_ = time() - slept_since_ < turns_since(turns_before_sleep_) * longest_fast_turn;
    if (was_nap) history().record_nap(/*paid=*/turns_over_fast_);
  }

  // ---- For the first waiter

  // How many successors to wake, at most two, so that they are running when their turns come.
  [[nodiscard]] int successors_to_wake() const noexcept {
    if (!spins_pay()) return 0;
    return cpus() > few_cpus ? 2 : 1;
  }

  // Lets a hot lock's holder have a run at the speed of one thread. Returns how long to nap on top
  // of that, or zero.
  nanoseconds hold_back(bool has_queued) noexcept {
    first_since_ = time();
    has_spun_in_full_ &= !has_queued;
    // In a convoy every holder hands over to a sleeper, and then has to sleep itself. Nobody is
    // ever beaten, so the successor is woken while the lock is held, to find it taken and nap.
    is_in_convoy_ = turns_over_fast_ && !spins_pay() && may_nap();
    if (is_in_convoy_) return nap;
    if (has_queued && cpus() > few_cpus) {
      // A long pause for each waiter would add up. But with none, a queue in which all spin hands
      // the lock to another core at every turn, and never falls asleep.
      const bool came_quickly = time() - slept_since_ < longest_spin;
      if (terms_.order != fairness::fifo && spins_pay() && (came_quickly || history().is_hot())) {
        time() = pause_for(now(), watch_length);
      }
      return 0;
    }
    if (!history().is_hot() || !spins()) return 0;
    time() = now();
    for (const nanoseconds end = time() + longest_spin; time() < end;) {
      if (!is_hot_now()) return 0;
    }
    if (!saves_cpu() || !may_nap()) return 0;
    return has_queued ? nap_in_line : nap;
  }

  template <class TryTake>
  bool spin_as_first(TryTake try_take) {
    if (std::exchange(has_spun_in_full_, false) || !spins()) return false;
    time() = now();
    const bool is_taken = poll(try_take, /*is_first=*/true);
    has_spun_in_full_ = false;
    return is_taken;
  }

  // Whether newcomers have gone ahead for so long that the turn stays reserved through a sleep.
  [[nodiscard]] bool is_out_of_patience() const noexcept {
    return time() - first_since_ >= patience;
  }

  // After a spin in vain: how long to nap, or zero to sleep on the word.
  [[nodiscard]] nanoseconds nap_when_beaten() const noexcept {
    return turns_over_fast_ && may_nap() ? nap : 0;
  }

  [[nodiscard]] bool defers_successor() const noexcept { return !is_in_convoy_; }

 private:
  [[nodiscard]] wait_queue& queue() const noexcept { return terms_.queue; }
  [[nodiscard]] lock_history& history() const noexcept { return terms_.queue.history; }
  [[nodiscard]] nanoseconds& time() const noexcept { return terms_.time; }
  static int cpus() noexcept { return usable_cpus.load(std::memory_order_relaxed); }

  [[nodiscard]] int turns_since(std::uint8_t before) const noexcept {
    return static_cast<std::uint8_t>(queue().acquisitions.read() - before);
  }

  // A fiber parks for less than a spin costs, and the holder may be waiting for its worker. A
  // real-time thread may have preempted the holder.
  [[nodiscard]] bool spins() const noexcept {
    return may_spin() && !terms_.is_fiber && terms_.priority.seems_ordinary();
  }

  [[nodiscard]] bool spins_pay() const noexcept {
    return spins() && !history().spins_have_failed();
  }

  // Whether waiters for a hot lock nap. On a small machine one that spins is much of the machine.
  [[nodiscard]] bool saves_cpu() const noexcept { return cpus() <= few_cpus && history().is_hot(); }

  [[nodiscard]] bool may_nap() const noexcept {
    return terms_.is_mutex && terms_.order != fairness::fifo && !terms_.is_fiber &&
           !terms_.has_limit && (history().naps_pay() || one_in(refusals_per_nap, time())) &&
           terms_.priority.level() == 0;
  }

  // The lock is hot if it is re-taken sooner than it and its data could reach another core. Every
  // hand-over is then a loss.
  bool is_hot_now() noexcept {
    const nanoseconds start = time();
    const std::uint8_t before = queue().acquisitions.read();
    const nanoseconds watched = pause_for(start, watch_length);
    const int turns = turns_since(before);
    // If anyone has written the line, that read fetched it: this machine's price for one transfer.
    time() = now();
    return turns > 2 && turns * transfers_per_handover * (time() - watched) > time() - start;
  }

  // A newcomer that keeps losing to others is one more than the lock can serve, so it stops. That
  // bounds the spinners without counting them. The first waiter reserves its turn instead.
  template <class TryTake>
  bool poll(TryTake try_take, bool is_first) {
    const nanoseconds start = time();
    const std::uint8_t turns_before = queue().acquisitions.read();
    // A short spin could never learn that a longer one would pay again.
    const bool probes = history().spin_is_shortest() && one_in(spins_per_probe, start);
    const nanoseconds length = longest_spin >> (probes ? 0 : history().halvings());
    for (int looks = 0;; ++looks) {
      const bool is_admitted = is_first || queue().admits_newcomer(terms_.order);
      if (is_admitted && try_take()) break;
      if (!is_admitted && time() - start >= longest_spin_behind_reservation) return false;
      if (time() - start >= length) {
        history().record_miss();
        has_spun_in_full_ = true;
        return false;
      }
      const int lost = turns_since(turns_before);
      if (!is_first && lost >= races_to_lose(start)) return false;
      if (is_first && lost > 1 && terms_.order == fairness::bounded) queue().reserve_turn();
      time() = pause_for(time(), first_pause << std::min(looks, pause_doublings));
    }
    const auto to_spare = static_cast<std::uint64_t>(longest_spin / (2 * (time() - start) + 1));
    history().record_hit(static_cast<int>(std::bit_width(to_spare | 1)) - 1);
    return true;
  }

  [[nodiscard]] int races_to_lose(nanoseconds start) const noexcept {
    const nanoseconds away = start - own_history().contended_until.load(std::memory_order_relaxed);
    return away < frequent && !queue().is_empty() ? races_for_the_frequent : races_for_others;
  }

  const wait_terms terms_;
  nanoseconds slept_since_ = 0;
  nanoseconds first_since_ = 0;
  std::uint8_t turns_before_sleep_ = 0;
  bool turns_over_fast_ = false;
  bool is_in_convoy_ = false;
  bool has_spun_in_full_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
