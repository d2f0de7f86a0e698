// The inside of a scheduler: its workers, and what they share.
#pragma once

#include <atomic>
#include <cstddef>
#include <memory>
#include <stop_token>
#include <thread>
#include <vector>

#include <spinpark/mutex.hpp>
#include <spinpark/sched/scheduler.hpp>

#include "blocking_pool.hpp"
#include "stack_pool.hpp"
#include "worker.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

class crew {
 public:
  crew(std::size_t workers, const sched::options& settings);

  [[nodiscard]] std::size_t size() const noexcept { return workers_.size(); }
  // Any index will do: it wraps.
  [[nodiscard]] worker& member(std::size_t index) const noexcept {
    return *workers_[index % size()];
  }
  [[nodiscard]] sched::io_backend backend() const noexcept { return backend_; }
  [[nodiscard]] stack_pool& stacks() noexcept { return stacks_; }
  [[nodiscard]] blocking_pool& blocking_threads() noexcept { return blocking_threads_; }
  [[nodiscard]] std::stop_token shutdown_token() const noexcept { return shutdown_.get_token(); }

  // ---- Fibers

  void spawn(task& job);
  void note_fiber_ended() noexcept;
  [[nodiscard]] std::size_t live_fibers() const noexcept { return live_.load() & ~closed; }
  void shut_down();
  [[nodiscard]] bool is_dismissed() const noexcept { return is_dismissed_.load(); }

  // Keeps the crew alive for a thread that is not its own: the fiber that it makes ready may be the
  // last, and end at once.
  class visit {
   public:
    explicit visit(crew& visited) noexcept : visited_(visited) { ++visited_.visitors_; }
    visit(const visit&) = delete;
    visit& operator=(const visit&) = delete;
    ~visit() { --visited_.visitors_; }

   private:
    crew& visited_;
  };

  // ---- Idle workers. All sequentially consistent; sharing.cpp has the protocol.

  // Wakes a worker, unless one is bound to come by. A surplus does not wait for the lookout.
  void call_for_help(bool has_surplus) noexcept {
    if ((has_surplus || !has_lookout_.load()) && has_sleepers() && searchers_.load() <= 0) {
      wake_one();
    }
  }

  // Returns whether the worker may spin.
  bool start_searching(worker& idle) noexcept {
    last_idle_.store(&idle, std::memory_order_relaxed);
    return searchers_++ < most_spinners_;
  }
  // Returns whether it was the last.
  bool stop_searching() noexcept { return --searchers_ <= 0; }

  void note_asleep() noexcept { ++sleepers_; }
  // Called by whoever changed the rest word. That makes the worker a searcher at once, so that one
  // call for help wakes one worker. It may finish searching first, so the count can be too low.
  void note_woken() noexcept {
    ++searchers_;
    --sleepers_;
  }
  [[nodiscard]] bool has_sleepers() const noexcept { return sleepers_.load() != 0; }

  bool appoint_lookout() noexcept { return !has_lookout_.exchange(true); }
  void relieve_lookout() noexcept { has_lookout_.store(false); }

 private:
  static constexpr std::size_t closed = std::size_t{1} << 63;

  void open_pollers();
  void start_threads();
  void dismiss_workers() noexcept;
  void wake_one() noexcept;
  void admit(bool from_own_fiber);

  const std::size_t max_fibers_;
  const int most_spinners_;
  sched::io_backend backend_;
  std::vector<std::unique_ptr<worker>> workers_;
  std::vector<std::thread> threads_;
  atomic<bool> is_dismissed_{false};
  std::stop_source shutdown_;
  mutex shutdown_mutex_;
  event_word drained_;
  blocking_pool blocking_threads_;

  alignas(64) stack_pool stacks_;
  alignas(64) atomic<std::size_t> live_{0};  // With the `closed` bit.
  alignas(64) atomic<int> visitors_{0};
  atomic<worker*> last_idle_{nullptr};
  alignas(64) atomic<int> searchers_{0};
  atomic<int> sleepers_{0};
  atomic<bool> has_lookout_{false};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
