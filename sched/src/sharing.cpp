// How workers share fibers, and how they rest without leaving any stranded.
//
// A woken fiber goes on the queue of the worker that woke it, which usually runs it next. Calling
// another worker for each would cost a system call and move the fiber's data. Instead, while a busy
// worker has anything waiting, one resting worker is the *lookout*: it naps, and after each nap
// takes fibers that have been kept waiting, and serves the timers and I/O of a worker that is stuck
// in one fiber. With nothing to watch it sleeps like the rest.
//
// The invariant: if a busy worker has something waiting and another is asleep, then some worker is
// searching or is the lookout. Whoever adds a fiber checks this after locking the queue. Whoever
// stops searching says so first, then locks each queue to look. So one of the two sees the other.
#include <algorithm>
#include <mutex>
#include <utility>

#include "crew.hpp"
#include "worker.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

// A fiber that its own worker reaches sooner than this is not worth moving.
constexpr nanoseconds steal_delay = 10 * microsecond;
// Walking a victim's queue holds its lock.
constexpr std::uint32_t most_stolen = 64;
constexpr nanoseconds search_time = 40 * microsecond;
constexpr nanoseconds between_looks = 2 * microsecond;
constexpr nanoseconds shortest_nap = 200 * microsecond;
constexpr nanoseconds longest_nap = 2 * millisecond;
constexpr nanoseconds stuck_after = 500 * microsecond;
constexpr nanoseconds balance_period = millisecond;

}  // namespace

// ---- Making fibers ready

void worker::enqueue(context& fiber, bool is_new) noexcept {
  queue_.lock();
  queue_.push(fiber);
  const bool has_surplus = is_new && queue_.length() > 1;
  queue_.unlock();
  if (is_busy_.load(std::memory_order_relaxed)) {
    team_.call_for_help(has_surplus);
  } else {
    end_rest();  // By its own poller, on the way into or out of a sleep.
  }
}

void worker::enqueue_from_outside(context& fiber) noexcept {
  const crew::visit guard(team_);
  run_queue& entrance = queue_.is_shared() ? queue_ : inbox_;
  entrance.lock();
  entrance.push(fiber);
  entrance.unlock();
  if (!wake()) team_.call_for_help(/*has_surplus=*/true);
}

void worker::collect_inbox() noexcept {
  if (inbox_.length() != 0) take_from(inbox_, most_stolen);
}

bool worker::end_rest() noexcept {
  if (rest_.load() != worker_asleep || rest_.exchange(worker_awake) != worker_asleep) return false;
  team_.note_woken();
  return true;
}

bool worker::wake() noexcept {
  if (!end_rest()) return false;
  io().wake();
  return true;
}

void crew::wake_one() noexcept {
  for (const auto& each : workers_) {
    if (each->wake()) return;
  }
}

// ---- Helping other workers

bool worker::has_waits() const noexcept {
  return timers_.earliest() != end_of_time || io().has_requests();
}

bool worker::is_stuck(nanoseconds time) const noexcept {
  return is_busy_.load() && time - tended_at_.load(std::memory_order_relaxed) > stuck_after;
}

// The fibers that this wakes come to the caller's queue.
void worker::tend(worker& other, nanoseconds time) noexcept {
  other.timers_.fire_due(time);
  if (other.io().has_requests()) other.io().poll();
}

void worker::take_from(run_queue& victim, std::uint32_t count) noexcept {
  fiber_chain taken;
  victim.lock();
  for (count = std::min({count, most_stolen, victim.length()}); count > 0; --count) {
    taken.push(*victim.pop());
  }
  victim.unlock();
  const std::lock_guard held(queue_);
  while (context* fiber = taken.pop()) queue_.push(*fiber);
}

// When no worker is idle, this is what evens out the queues and gets round a stuck one.
void worker::balance(nanoseconds time) noexcept {
  if (time - last_balance_ < balance_period) return;
  last_balance_ = time;
  worker& other = team_.member(++next_victim_);
  if (&other == this) return;
  const std::uint32_t theirs = other.queue_.length();
  const std::uint32_t ours = queue_.length();
  if (other.is_stuck(time)) {
    tend(other, time);
    take_from(other.queue_, theirs);
  } else if (theirs > 2 * ours + 1) {
    take_from(other.queue_, (theirs - ours) / 2);
  }
  if (queue_.length() > 1) team_.call_for_help(/*has_surplus=*/false);
}

// Spins on its own queue, which is cheap to watch: each look at another's slows that worker.
bool worker::watch_for_arrivals(nanoseconds span) noexcept {
  for (const nanoseconds end = now() + span; !has_ready_fibers() && now() < end; pause_cpu()) {
    collect_inbox();
  }
  return has_ready_fibers();
}

bool worker::steal(nanoseconds time) noexcept {
  for (std::size_t tried = 0; tried < team_.size() && !has_ready_fibers(); ++tried) {
    worker& victim = team_.member(++next_victim_);
    if (&victim == this) continue;
    if (victim.is_stuck(time)) tend(victim, time);
    const std::uint32_t served = victim.queue_.served();
    const std::uint32_t waiting = victim.queue_.length();
    if (waiting == 0) continue;
    if (!watch_for_arrivals(steal_delay) && victim.queue_.served() - served < waiting) {
      take_from(victim.queue_, (victim.queue_.length() + 1) / 2);
    }
  }
  return has_ready_fibers();
}

// ---- Idleness

struct worker::survey {
  bool needs_lookout = false;
  bool has_surplus = false;
  std::uint32_t served_by_others = 0;
};

worker::survey worker::look_round() noexcept {
  survey found;
  for (std::size_t index = 0; index < team_.size(); ++index) {
    worker& each = team_.member(index);
    const std::lock_guard held(each.queue_);
    // A worker that is looking is about to run one of its own.
    const std::uint32_t length = each.queue_.length();
    const std::uint32_t waiting = &each == this && length != 0 ? length - 1 : length;
    found.has_surplus |= waiting > 1 || (&each == this && waiting != 0);
    found.needs_lookout |= waiting != 0 || (each.is_busy_.load() && each.has_waits());
    if (&each != this) found.served_by_others += each.queue_.served();
  }
  return found;
}

bool worker::search(nanoseconds patience) noexcept {
  const nanoseconds start = now();
  for (nanoseconds time = start;; time = now()) {
    collect_inbox();
    tend(*this, time);
    if (steal(time)) return true;
    if (time - start >= patience) return false;
    if (watch_for_arrivals(between_looks)) return true;
  }
}

void worker::rest() noexcept {
  team_.note_asleep();
  rest_.store(worker_asleep);
  team_.stop_searching();
  take_from(inbox_, most_stolen);  // Under its lock even if it seems empty, as with the queues.

  // Hand-offs leave a queue empty half the time, so recent ones count as something to watch.
  const survey found = look_round();
  const bool saw_activity =
      std::exchange(served_by_others_, found.served_by_others) != found.served_by_others;
  const bool is_lookout = (found.needs_lookout || saw_activity) && team_.appoint_lookout();
  nanoseconds until = timers_.earliest();
  if (is_lookout) {
    nap_ = saw_activity ? shortest_nap : std::clamp(2 * nap_, shortest_nap, longest_nap);
    until = std::min(until, now() + nap_);
  }
  if (!has_ready_fibers() && !team_.is_dismissed()) io().sleep(until);

  end_rest();
  if (is_lookout) team_.relieve_lookout();
}

// Returns false when the worker is to end.
bool worker::find_work() noexcept {
  is_busy_.store(false, std::memory_order_relaxed);
  // Only a worker that has just run something spins: more is likely to follow.
  nanoseconds patience = team_.start_searching(*this) ? search_time : 0;
  while (!search(std::exchange(patience, 0))) {
    if (team_.is_dismissed()) return false;
    rest();
  }
  last_poll_ = last_round_ = now();
  tended_at_.store(last_round_, std::memory_order_relaxed);
  is_busy_.store(true);
  if (team_.stop_searching() && team_.has_sleepers()) {
    const survey found = look_round();
    if (found.needs_lookout) team_.call_for_help(found.has_surplus);
  }
  return true;
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
