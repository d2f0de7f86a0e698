// How a waiter for a lock passes the time: how long it spins, when it naps, and whom it wakes
// early. All of it is about speed. acquire.hpp loses no wake-up whatever is answered here.
#pragma once

#include <algorithm>
#include <bit>
#include <cstdint>
#include <utility>

#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/queue/wait_queue.hpp>
#include <spinpark/detail/spin_budget.hpp>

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
 public:
  explicit wait_policy(const wait_terms& terms) noexcept : terms_(terms) {}

  // Returns whether `try_take()` succeeded.
  template <class TryTake>
  bool spin_as_newcomer(TryTake try_take) {
    if (!spins()) return false;
    if (history().is_warm() || one_in(spins_per_watch, time())) {
      watch();
      if (history().is_hot()) {
        if (may_nap()) return false;
        time() = pause_for(time(), longest_spin);
      }
    }
    return poll(try_take, /*is_first=*/false);
  }

  // With a queue and no sleep bit, the first waiter has been woken and may be waiting for a CPU.
  // If all who came meanwhile queued behind it, the lock and their CPUs would idle until it ran.
  [[nodiscard]] bool sleeps_before_queueing() const noexcept {
    return !queue().is_empty() && !spins_pay();
  }

  // For a waiter whose predecessor is awake.
  template <class IsOver>
  void spin_behind(IsOver is_over) noexcept {
    const bool has_cpu = terms_.order == fairness::fifo || cpus() > 2;
    if (!has_cpu || !spins_pay() || history().is_hot()) return;
    time() = now();
    for (const nanoseconds end = time() + longest_spin; time() < end && !is_over();) {
      time() = pause_for(time(), first_pause);
    }
  }

  void begin_sleep() noexcept {
    slept_since_ = time();
    turns_before_sleep_ = queue().acquisitions.read();
  }

  // The lock is brisk if a wake for each release would have cost about as much as the work between
  // them. The count of turns wraps, so a fast lock may look slow, but never the reverse.
  void end_sleep() noexcept {
    is_brisk_ = time() - slept_since_ < turns_since(turns_before_sleep_) * longest_brisk_turn;
  }

  // ---- For the first waiter

  void become_first(bool has_queued) noexcept {
    first_since_ = time();
    has_just_spun_ =
        !has_queued && terms_.order != fairness::fifo && !history().is_hot() && !lost_races_;
    // In a convoy every holder hands over to a sleeper, and then has to sleep itself. Nobody is
    // ever beaten, so the successor is woken while the lock is held, to find it taken and nap.
    is_in_convoy_ = is_brisk_ && !spins_pay() && may_nap();
    naps_ = is_in_convoy_ || (history().is_hot() && spins() && may_nap());
  }

  // How long to sleep with no sleep bit, so that the holders run on without system calls; or zero.
  [[nodiscard]] nanoseconds nap_length() const noexcept { return naps_ ? nap : 0; }

  void end_nap() noexcept { history().record_nap(/*paid=*/is_brisk_); }

  // How many successors to wake, so that they are running when their turns come.
  [[nodiscard]] int successors_to_wake() const noexcept {
    return spins_pay() ? std::clamp(cpus() / cpus_per_early_wake, 1, most_early_wakes) : 0;
  }

  template <class TryTake>
  bool spin_as_first(TryTake try_take) {
    if (std::exchange(has_just_spun_, false) || !spins()) return false;
    time() = now();
    return poll(try_take, /*is_first=*/true);
  }

  // Whether newcomers have gone ahead for long enough, so that the turn must be reserved.
  [[nodiscard]] bool is_out_of_patience() const noexcept {
    return terms_.time - first_since_ >= patience;
  }

  // After a spin in vain: whether to nap, rather than sleep on the word.
  bool naps_again() noexcept { return naps_ = is_brisk_ && may_nap(); }

  [[nodiscard]] bool defers_successor() const noexcept { return !is_in_convoy_; }

 private:
  static constexpr nanoseconds longest_spin = 16 * microsecond;
  static constexpr nanoseconds first_pause = 50;
  [[gnu::visibility("hidden")]] static constexpr nanoseconds longest_pause = 400;
  static constexpr nanoseconds longest_spin_behind_reservation = 2 * microsecond;
  static constexpr int most_lost_races = 4;
  static constexpr int spins_per_probe = 50;
  static constexpr int spins_per_watch = 16;
  static constexpr nanoseconds watch_length = 1200;  // The count of turns must not wrap.
  static constexpr int transfers_per_handover = 3;
  static constexpr nanoseconds nap = 100 * microsecond;
  static constexpr nanoseconds longest_brisk_turn = 16 * microsecond;
  static constexpr int refusals_per_nap = 32;
  static constexpr nanoseconds patience = 500 * microsecond;
  static constexpr int cpus_per_early_wake = 4;
  [[gnu::visibility("hidden")]] static constexpr int most_early_wakes = 4;

  [[nodiscard]] lock_history& history() const noexcept { return terms_.queue.history; }
  [[nodiscard]] wait_queue& queue() const noexcept { return terms_.queue; }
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

  bool may_nap() const noexcept {
    if (!terms_.is_mutex || terms_.order == fairness::fifo || terms_.is_fiber || terms_.has_limit ||
        terms_.priority.level() != 0) {
      return false;
    }
    return history().naps_pay() || one_in(refusals_per_nap, time());
  }

  // The lock is hot if it is re-taken sooner than it and its data could reach another core. Every
  // hand-over is then a loss.
  void watch() noexcept {
    const nanoseconds start = time();
    const std::uint8_t before = queue().acquisitions.read();
    const nanoseconds watched = pause_for(start, watch_length);
    const int turns = turns_since(before);
    // If anyone has written the line, that read fetched it: this machine's price for one transfer.
    time() = now();
    history().record_watch(turns > 2 &&
                           turns * transfers_per_handover * (time() - watched) > time() - start);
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
    for (nanoseconds pause = first_pause;; pause = std::min(2 * pause, longest_pause)) {
      const bool is_admitted = is_first || queue().admits_newcomer(terms_.order);
      if (is_admitted && try_take()) break;
      if (!is_admitted && time() - start >= longest_spin_behind_reservation) return false;
      if (time() - start >= length) {
        history().record_miss();
        return false;
      }
      const int lost = turns_since(turns_before);
      if (is_first && lost > 1 && terms_.order == fairness::bounded) queue().reserve_turn();
      if (!is_first && lost >= most_lost_races) return !(lost_races_ = true);
      time() = pause_for(time(), pause);
    }
    const auto to_spare = static_cast<std::uint64_t>(longest_spin / (2 * (time() - start) + 1));
    history().record_hit(static_cast<int>(std::bit_width(to_spare | 1)) - 1);
    return true;
  }

  const wait_terms terms_;
  nanoseconds slept_since_ = 0;
  nanoseconds first_since_ = 0;
  std::uint8_t turns_before_sleep_ = 0;
  bool is_brisk_ = false;
  bool is_in_convoy_ = false;
  bool has_just_spun_ = false;
  bool lost_races_ = false;
  bool naps_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
