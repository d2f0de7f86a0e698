#include "crew.hpp"

#include <pthread.h>
#include <algorithm>
#include <array>
#include <csignal>
#include <stdexcept>
#include <string>
#include <system_error>

#include "overflow_report.hpp"
#include "parking.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

constexpr std::size_t most_workers = 4096;
constexpr std::size_t smallest_stack = 16 * 1024;
constexpr std::size_t largest_stack = std::size_t{1} << 30;

void require(bool holds, const std::string& otherwise) {
  if (!holds) throw std::invalid_argument("spinpark::sched::scheduler: " + otherwise);
}

const sched::options& checked(std::size_t workers, const sched::options& settings) {
  require(workers >= 1 && workers <= most_workers,
          "workers is " + std::to_string(workers) + ", not 1 to " + std::to_string(most_workers));
  require(settings.stack_size >= smallest_stack && settings.stack_size <= largest_stack,
          "stack_size is " + std::to_string(settings.stack_size) + ", not 16 KiB to 1 GiB");
  require(settings.max_fibers != 0, "max_fibers is zero");
  require(settings.max_blocking_threads != 0, "max_blocking_threads is zero");
  return settings;
}

int spinners_allowed() noexcept {
  return may_spin() ? std::max(2, static_cast<int>(std::thread::hardware_concurrency() / 2)) : 0;
}

void work(worker& self) {
  pthread_setname_np(pthread_self(), ("spinpark-" + std::to_string(self.index())).c_str());
  // A write to a broken pipe signals the thread that made it, and write() has no flag against that.
  sigset_t signals;
  sigemptyset(&signals);
  sigaddset(&signals, SIGPIPE);
  pthread_sigmask(SIG_BLOCK, &signals, nullptr);
  std::array<std::byte, 64 * 1024> handler_memory;
  const signal_stack handler_stack(handler_memory);
  self.run();
}

[[noreturn]] void refuse(std::errc code, const std::string& why) {
  throw std::system_error(std::make_error_code(code), "spinpark::sched: " + why);
}

}  // namespace

crew::crew(std::size_t workers, const sched::options& settings)
    : max_fibers_(settings.max_fibers),
      most_spinners_(spinners_allowed()),
      backend_(settings.backend),
      blocking_threads_(settings.max_blocking_threads),
      stacks_(settings.stack_size) {
  for (std::size_t index = 0; index < workers; ++index) {
    workers_.push_back(std::make_unique<worker>(*this, index, /*is_alone=*/workers == 1));
  }
  last_idle_ = workers_.front().get();
  open_pollers();
  publish_fiber_runtime();
  install_overflow_report();
  start_threads();
}

void crew::open_pollers() {
  if (backend_ != sched::io_backend::epoll) {
    try {
      for (const auto& each : workers_) each->open_poller(make_ring_poller);
      backend_ = sched::io_backend::io_uring;
      return;
    } catch (const std::system_error&) {
      if (backend_ == sched::io_backend::io_uring) throw;
    }
  }
  for (const auto& each : workers_) each->open_poller(make_epoll_poller);
  backend_ = sched::io_backend::epoll;
}

void crew::start_threads() {
  try {
    for (const auto& each : workers_) threads_.emplace_back(work, std::ref(*each));
  } catch (...) {
    dismiss_workers();
    throw;
  }
}

void crew::dismiss_workers() noexcept {
  is_dismissed_.store(true);
  for (const auto& each : workers_) each->wake();
  for (std::thread& thread : threads_) thread.join();
  threads_.clear();
}

void crew::admit(bool from_own_fiber) {
  const std::size_t before = live_++;
  const bool is_closed = (before & closed) != 0 && !from_own_fiber;
  if (!is_closed && (before & ~closed) < max_fibers_) return;
  note_fiber_ended();
  if (is_closed) refuse(std::errc::operation_canceled, "cannot spawn: the scheduler is shut down");
  refuse(std::errc::resource_unavailable_try_again,
         "out of stacks: options::max_fibers is " + std::to_string(max_fibers_));
}

void crew::spawn(task& job) {
  worker* host = this_worker();
  const bool from_own_fiber = host != nullptr && &host->team() == this;
  admit(from_own_fiber);
  std::byte* stack = nullptr;
  try {
    stack = from_own_fiber ? host->stacks().take() : stacks_.take();
  } catch (...) {
    note_fiber_ended();
    throw;
  }
  context& fiber = worker::prepare(stack, stacks_.stack_size(), job);
  if (from_own_fiber) return host->enqueue(fiber, /*is_new=*/true);
  last_idle_.load(std::memory_order_relaxed)->enqueue_from_outside(fiber);
}

void crew::note_fiber_ended() noexcept {
  if (--live_ == closed) drained_.raise(event_word::done);
}

void crew::shut_down() {
  const worker* host = this_worker();
  if ((host != nullptr && &host->team() == this) || blocking_threads_.has_calling_thread()) {
    refuse(std::errc::resource_deadlock_would_occur,
           "a scheduler cannot be shut down by one of its own fibers");
  }
  const std::lock_guard held(shutdown_mutex_);
  if (threads_.empty()) return;
  const bool has_fibers = live_.fetch_or(closed) != 0;
  shutdown_.request_stop();
  if (has_fibers) drained_.await(event_word::done);
  while (visitors_.load() != 0) sched::sleep_for(std::chrono::microseconds(20));
  dismiss_workers();
  blocking_threads_.close();
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers

namespace spinpark::inline SPINPARK_ABI::sched {

using detail::fibers::crew;

scheduler::scheduler(std::size_t workers, const options& settings)
    : crew_(std::make_unique<crew>(workers, detail::fibers::checked(workers, settings))) {}

scheduler::~scheduler() { shutdown(); }

void scheduler::start(detail::fibers::task& job) { crew_->spawn(job); }
void scheduler::shutdown() { crew_->shut_down(); }
std::size_t scheduler::workers() const noexcept { return crew_->size(); }
std::size_t scheduler::live_fibers() const noexcept { return crew_->live_fibers(); }
io_backend scheduler::backend() const noexcept { return crew_->backend(); }

}  // namespace spinpark::inline SPINPARK_ABI::sched
