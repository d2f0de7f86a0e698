// How a waiter for a lock passes the time: how long it spins, when it naps, and whom it wakes
// early. All of it is about speed. acquire.hpp loses no wake-up whatever is answered here.
//
// A nap is a short timed sleep with no sleep bit, so the holders meanwhile make no system call.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <utility>

#include <spinpark/detail/cache_domain.hpp>
#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/queue/cohort.hpp>
#include <spinpark/detail/queue/wait_queue.hpp>
#include <spinpark/detail/spinning.hpp>
#include <spinpark/detail/tracing/traced_wait.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// What wait_policy knows of the wait.
struct wait_terms {
  wait_queue& queue;
  caller_priority& priority;
  traced_wait& trace;
  fairness order;
  bool is_mutex;
  bool is_fiber;
  bool has_limit;
  bool owes_wake;  // As a newcomer. Others may sleep until it has paid, so it must not nap.
};

// Lives for one wait.
class wait_policy {
  static constexpr nanoseconds longest_spin = 16 * microsecond;
  static constexpr nanoseconds first_pause = 50;
  [[gnu::visibility("hidden")]] static constexpr int pause_doublings = 3;
  static constexpr int spins_per_probe = 50;
  static constexpr nanoseconds longest_spin_behind_reservation = 2 * microsecond;
  static constexpr nanoseconds soon = 5 * microsecond;  // From one contended wait to the next.
  static constexpr nanoseconds work_of_its_own = 32 * microsecond;
  static constexpr int usual_races = 8;
  static constexpr int races_for_the_surplus = 2;
  static constexpr std::uint32_t cohort_size = 4;
  static constexpr nanoseconds longest_nap_in_cohort = 10 * millisecond;

  static constexpr int spins_per_watch = 16;
  static constexpr nanoseconds watch_length = 1200;  // The count of turns must not wrap.
  static constexpr int transfers_per_handover = 3;
  static constexpr nanoseconds longest_fast_turn = 16 * microsecond;

  static constexpr nanoseconds nap = 150 * microsecond;
  // Among many, an occasional run of a whole time slice would dwarf shorter ones.
  static constexpr nanoseconds nap_in_line = 400 * microsecond;
  static constexpr nanoseconds shortest_run = 100 * microsecond;
  static constexpr int most_naps_as_second = 4;
  static constexpr int refusals_per_nap = 32;
  static constexpr nanoseconds patience = 500 * microsecond;

  // What a spinner does when others take the lock before it.
  enum class role {
    first,       // Reserves its turn.
    usual,       // Queues after `usual_races`. That bounds the spinners without counting them.
    surplus,     // Queues sooner: it is frequent, and the lock has a queue already.
    occasional,  // Looks less and less often. Its sleep would save the lock little.
    due,         // Goes on, for four times as long. It has just waited for its turn.
  };

 public:
  explicit wait_policy(const wait_terms& terms) noexcept : terms_(terms) {}
  wait_policy(const wait_policy&) = delete;
  wait_policy& operator=(const wait_policy&) = delete;
  ~wait_policy() {
    if (terms_.is_fiber) return;
    own_history().contended_until.store(time(), relaxed);
    if (first_since_ != 0) own_history().turn_began.store(time(), relaxed);
  }

  // ---- For a newcomer

  // Returns whether `try_take()` succeeded.
  template <class TryTake>
  bool spin_as_newcomer(TryTake try_take) {
    if (!spins()) return false;
    const bool is_frequent = note_arrival();
    if (history().is_warm() || one_in(spins_per_watch, time())) {
      const bool found_hot = is_hot_now();
      // On a small machine, the holder of a hot lock is often just waiting for the watcher's CPU.
      if (!found_hot && has_many_cpus()) history().forget_heat();
      history().record_watch(found_hot);
      if (history().is_hot()) {
        // Or a waiter would queue for a single turn, and lose the lock again to the last holder.
        if (!has_many_cpus() && time() - own_history().turn_began.load(relaxed) < shortest_run) {
          return poll(try_take, role::due);
        }
        // A queue would let shared waiters back in one after another, each to contend again.
        if (terms_.is_mutex || !has_many_cpus()) return false;
        time() = pause_for(time(), longest_spin);
      }
    }
    if (!has_many_cpus()) return poll(try_take, is_frequent ? frequent_role() : role::usual);
    if (!is_frequent) return poll(try_take, role::occasional);
    const int domain = may_join_cohort() ? own_cache_domain() : 0;
    return domain != 0 ? spin_in_cohort(try_take, domain) : poll(try_take, frequent_role());
  }

  // Asked when the word has no sleep bit. The first waiter may then be waiting for a CPU, and if
  // all who came meanwhile queued behind it, the lock and their CPUs would idle until it ran.
  // A thread that does little but take the lock is better queued.
  [[nodiscard]] bool sleeps_before_queueing() const noexcept {
    return !cohort_.leads() && !queue().is_empty() && (has_spun_in_full_ || !spins_pay()) &&
           time_away() >= work_of_its_own;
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
  // them. The count of turns wraps, so a fast lock may look slow, but never the reverse; so a hot
  // one gets a second look before a nap counts as wasted.
  void end_sleep(bool was_nap) noexcept {
    turns_over_fast_ = time() - slept_since_ < turns_since(turns_before_sleep_) * longest_fast_turn;
    if (was_nap) history().record_nap(turns_over_fast_ || (history().is_hot() && is_hot_now()));
  }

  // ---- For the first waiter

  // How many successors to wake, at most two, so that they are running when their turns come.
  [[nodiscard]] int successors_to_wake() const noexcept {
    if (!spins_pay()) return 0;
    return has_many_cpus() && !cohort_.leads() ? 2 : 1;
  }

  // Lets a hot lock's holder have a run at the speed of one thread. Returns how long to nap on top
  // of that, or zero.
  nanoseconds hold_back(bool has_queued) noexcept {
    const bool has_followers = cohort_.call_followers();
    first_since_ = time();
    has_spun_in_full_ &= !has_queued;
    if (has_followers) return 0;
    // In a convoy every holder hands over to a sleeper, and then has to sleep itself. Nobody is
    // ever beaten, so the successor is woken while the lock is held, to find it taken and nap.
    is_in_convoy_ = turns_over_fast_ && !spins_pay() && may_nap();
    if (is_in_convoy_) return nap;
    if (has_queued && has_many_cpus()) {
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
    const bool is_taken = poll(try_take, role::first);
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
  [[nodiscard]] nanoseconds& time() const noexcept { return terms_.trace.latest; }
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
  [[nodiscard]] bool saves_cpu() const noexcept { return !has_many_cpus() && history().is_hot(); }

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

  [[nodiscard]] nanoseconds time_away() const noexcept {
    return time() - own_history().contended_until.load(relaxed);
  }

  // Whether the thread contends so often that it adds enough load to be worth putting to sleep.
  [[nodiscard]] bool note_arrival() const noexcept {
    thread_history& own = own_history();
    const int frequency =
        std::clamp(own.frequency.load(relaxed) + (time_away() < soon ? 1 : -1), 0, 8);
    own.frequency.store(frequency, relaxed);
    return frequency >= 2;
  }

  [[nodiscard]] bool may_join_cohort() const noexcept {
    return terms_.is_mutex && terms_.order == fairness::bounded && !terms_.has_limit &&
           !terms_.owes_wake && !is_confined.load(relaxed);
  }

  // For a frequent waiter. It makes way for another domain's cohort, and if it has to wait it does
  // so in one of its own.
  template <class TryTake>
  bool spin_in_cohort(TryTake try_take, int domain) {
    const int called = cohort_.domain_called_since(time() - longest_spin);
    if (called == domain && poll(try_take, role::usual)) return true;
    if (called == 0 && poll(try_take, frequent_role())) return true;
    if (queue().is_empty() || has_spun_in_full_ || terms_.priority.level() != 0) return false;
    const auto park = [this](auto sleep) { return terms_.trace.park(sleep); };
    return cohort_.follow(domain, cohort_size, time() + longest_nap_in_cohort, park) &&
           poll(try_take, role::due);
  }

  [[nodiscard]] role frequent_role() const noexcept {
    return queue().is_empty() ? role::usual : role::surplus;
  }

  template <class TryTake>
  bool poll(TryTake try_take, role as) {
    const nanoseconds start = time();
    const std::uint8_t turns_before = queue().acquisitions.read();
    const int misses_before = history().miss_count();
    // A short spin could never learn that a longer one would pay again.
    const bool probes = history().spin_is_shortest() && one_in(spins_per_probe, start);
    const nanoseconds length =
        longest_spin * (as == role::due ? 4 : 1) >> (probes ? 0 : history().halvings());
    for (int looks = 0;; ++looks) {
      const bool is_admitted = as == role::first || queue().admits_newcomer(terms_.order);
      if (is_admitted && try_take()) break;
      const nanoseconds spun = time() - start;
      const int lost = turns_since(turns_before);
      if (spun >= length) {
        if (lost < usual_races) history().record_miss(misses_before);  // Or the holds were short.
        has_spun_in_full_ = true;
        return false;
      }
      if (as == role::usual || as == role::surplus) {
        if (lost >= (as == role::usual ? usual_races : races_for_the_surplus)) return false;
        if (!is_admitted && spun >= longest_spin_behind_reservation) return false;
      }
      if (as == role::first && lost > 1 && terms_.order == fairness::bounded)
        queue().reserve_turn();
      const nanoseconds pause = first_pause << std::min(looks, pause_doublings);
      time() =
          pause_for(time(), as == role::occasional && lost > 1 ? std::max(pause, spun) : pause);
    }
    const auto to_spare = static_cast<std::uint64_t>(longest_spin / (2 * (time() - start) + 1));
    history().record_hit(static_cast<int>(std::bit_width(to_spare | 1)) - 1);
    return true;
  }

  static constexpr std::memory_order relaxed = std::memory_order_relaxed;

  const wait_terms terms_;
  cohort cohort_{&terms_.queue};
  nanoseconds slept_since_ = 0;
  nanoseconds first_since_ = 0;
  std::uint8_t turns_before_sleep_ = 0;
  bool turns_over_fast_ = false;
  bool is_in_convoy_ = false;
  bool has_spun_in_full_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
