#pragma once

#include <spinpark/version.hpp>

#include <memory>
#include <system_error>
#include <utility>

#include <spinpark/sched/detail/task.hpp>
#include <spinpark/sched/limit.hpp>

namespace spinpark::inline SPINPARK_ABI::sched {

// A handle on a fiber, from scheduler::spawn(). As with std::jthread, destroying or overwriting a
// joinable handle requests a stop and waits; the result or exception is then dropped.
template <class Result>
class fiber {
 public:
  fiber() noexcept = default;
  fiber(fiber&& other) noexcept : task_(std::exchange(other.task_, nullptr)) {}
  fiber& operator=(fiber&& other) noexcept {
    fiber replaced(std::move(other));
    std::swap(task_, replaced.task_);
    return *this;
  }
  ~fiber() {
    if (!joinable()) return;
    request_stop();
    task_->state.await(done);
    delete task_;
  }

  [[nodiscard]] bool joinable() const noexcept { return task_ != nullptr; }

  // Waits for the fiber to end, then returns its result or throws what it threw.
  Result join() {
    require_joinable("spinpark::sched::fiber::join: the handle has no fiber");
    task_->await_end({});
    const std::unique_ptr<task> ended(std::exchange(task_, nullptr));
    return ended->take();
  }

  // Returns whether the fiber ended within the limit. The handle stays joinable.
  [[nodiscard]] bool wait(const limit& within) {
    require_joinable("spinpark::sched::fiber::wait: the handle has no fiber");
    return task_->await_end(within);
  }

  // Lets the fiber run on by itself. If it throws, the program ends.
  void detach() {
    require_joinable("spinpark::sched::fiber::detach: the handle has no fiber");
    task* released = std::exchange(task_, nullptr);
    if ((released->state.mark(task::detached) & task::finishing) == 0) return;
    released->state.await(done);
    released->delete_detached();
  }

  void request_stop() {
    if (joinable() && !task_->state.has(task::finishing)) task_->stop_source().request_stop();
  }

 private:
  friend class scheduler;
  using task = detail::fibers::task_returning<Result>;
  static constexpr std::uint32_t done = detail::fibers::event_word::done;

  explicit fiber(task* started) noexcept : task_(started) {}

  void require_joinable(const char* what) const {
    if (!joinable()) {
      throw std::system_error(std::make_error_code(std::errc::invalid_argument), what);
    }
  }

  task* task_ = nullptr;
};

}  // namespace spinpark::inline SPINPARK_ABI::sched
