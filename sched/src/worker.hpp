// A thread that runs fibers. They switch straight from one to the next; the worker's own stack,
// its "home", is visited for chores (timers, I/O, balancing) and when there is nothing to run.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <memory>

#include "context.hpp"
#include "poller.hpp"
#include "run_queue.hpp"
#include "stack_pool.hpp"
#include "timer_heap.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

class crew;

// On the stack of a fiber that is parked with a deadline.
struct alarm : timer {
  context* fiber = nullptr;
};

// The deadlines of fibers that parked on one worker. Any worker may fire or remove them.
// Its lock comes before a bucket's, which comes before a run queue's.
class timer_set {
 public:
  [[nodiscard]] nanoseconds earliest() const noexcept {
    return earliest_.load(std::memory_order_relaxed);
  }

  void add(alarm& wanted) noexcept;
  // Once this returns, the timer has fired in full or never will.
  void remove(alarm& wanted) noexcept;
  void fire_due(nanoseconds time) noexcept;

 private:
  void note_earliest() noexcept;

  switch_lock lock_;
  timer_heap heap_;
  atomic<nanoseconds> earliest_{end_of_time};
};

class worker {
 public:
  worker(crew& team, std::size_t index, bool is_alone) noexcept;

  [[nodiscard]] crew& team() const noexcept { return team_; }
  [[nodiscard]] std::size_t index() const noexcept { return index_; }
  [[nodiscard]] poller& io() const noexcept { return *poller_; }
  [[nodiscard]] timer_set& timers() noexcept { return timers_; }
  [[nodiscard]] stack_cache& stacks() noexcept { return stacks_; }
  [[nodiscard]] bool has_ready_fibers() const noexcept { return queue_.length() != 0; }
  [[nodiscard]] context* fiber() const noexcept { return running_ != &home_ ? running_ : nullptr; }

  void open_poller(decltype(make_ring_poller) make) { poller_ = make(rest_, queue_.is_shared()); }

  // The body of the thread.
  void run() noexcept;

  // Lays out a fiber that will run `job`.
  static context& prepare(std::byte* stack, std::size_t size, task& job) noexcept;

  // ---- For the running fiber. It may be on another worker when these return.

  void yield() noexcept;
  // Releases `held` once the fiber can be resumed.
  void suspend(switch_lock& held) noexcept;

  // ---- Making fibers ready (sharing.cpp)

  // On this worker's thread. `is_new` says that the fiber is more work, not a hand-off.
  void enqueue(context& fiber, bool is_new) noexcept;
  // On any other thread.
  void enqueue_from_outside(context& fiber) noexcept;
  // Returns false if the worker was not asleep.
  bool wake() noexcept;

 private:
  // ---- Switching (worker.cpp)
  struct arrival;
  context& next_or_home() noexcept;
  context* pop() noexcept;
  void switch_to(context& next, switch_lock* held) noexcept;
  void announce_switch() noexcept;
  void confirm_switch() noexcept;
  void do_chores() noexcept;

  // ---- Sharing work, and resting (sharing.cpp)
  struct survey;
  [[nodiscard]] bool has_waits() const noexcept;
  [[nodiscard]] bool is_stuck(nanoseconds time) const noexcept;
  void collect_inbox() noexcept;
  bool watch_for_arrivals(nanoseconds span) noexcept;
  survey look_round() noexcept;
  void tend(worker& other, nanoseconds time) noexcept;
  void take_from(run_queue& victim, std::uint32_t count) noexcept;
  void balance(nanoseconds time) noexcept;
  bool steal(nanoseconds time) noexcept;
  bool search(nanoseconds patience) noexcept;
  void rest() noexcept;
  bool end_rest() noexcept;
  bool find_work() noexcept;

  // Used by this thread alone.
  context home_;
  crew& team_;
  const std::size_t index_;
  context* running_ = &home_;
  context* departed_ = nullptr;  // With `held_`, what a switch leaves for the far side to finish.
  switch_lock* held_ = nullptr;
  int* errno_ = nullptr;
  exception_state* exceptions_ = nullptr;
  const bool is_sanitized_ = has_asan() || has_tsan();
  int switches_left_ = 0;  // Before the next chores.
  int switches_per_round_ = 1;
  nanoseconds last_round_ = 0;
  nanoseconds last_poll_ = 0;
  nanoseconds last_balance_ = 0;
  nanoseconds nap_ = 0;
  std::size_t next_victim_ = 0;
  std::uint32_t served_by_others_ = 0;
  stack_cache stacks_;

  // Shared.
  alignas(64) run_queue queue_;
  // Where other threads leave fibers for a scheduler's only worker, whose queue is private.
  alignas(64) run_queue inbox_{/*is_shared=*/true};
  alignas(64) futex_word rest_{worker_awake};
  atomic<bool> is_busy_{false};  // Running fibers, and so not watching its timers and I/O.
  atomic<nanoseconds> tended_at_{0};
  std::unique_ptr<poller> poller_;
  timer_set timers_;
};

// The calling thread's worker, or null. Never inlined or merged, not even by a link-time optimizer:
// a compiler assumes that a function stays on one thread.
worker* this_worker() noexcept;
context* running_fiber() noexcept;

// For a fork child, which has no workers.
void forget_this_worker() noexcept;

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
