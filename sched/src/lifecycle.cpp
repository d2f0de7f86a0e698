#include "lifecycle.hpp"

#include <memory>
#include <system_error>
#include <utility>

#include <spinpark/sched/detail/task.hpp>
#include <spinpark/sched/fiber_local.hpp>
#include <spinpark/sched/this_fiber.hpp>

#include "crew.hpp"
#include "worker.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Passes the scheduler's shutdown on to one fiber's stop source.
struct shutdown_link {
  struct forward {
    void operator()() const noexcept { target.request_stop(); }
    std::stop_source target;
  };

  shutdown_link(const std::stop_token& shutdown, const std::stop_source& target)
      : callback(shutdown, forward{target}) {}

  std::stop_callback<forward> callback;
};

namespace {

// A destructor may use other values, and may make new ones.
void destroy_locals(local_value*& newest) noexcept {
  while (newest != nullptr) delete std::exchange(newest, newest->older);
}

struct thread_values {
  ~thread_values() { destroy_locals(newest); }
  local_value* newest = nullptr;
};

[[gnu::noinline]] local_value*& newest_thread_value() noexcept {
  thread_local thread_values values;
  return values.newest;
}

void release_belongings(context& self) noexcept {
  destroy_locals(self.locals);
  delete std::exchange(self.shutdown, nullptr);
}

}  // namespace

void run_to_end(context& self) noexcept {
  task* job = self.job;
  crew& team = self.host->team();
  job->run();
  release_belongings(self);
  publish(job);
  if ((job->state.mark(task::finishing) & task::detached) != 0) {
    self.job = nullptr;
    job->delete_detached();
    release_belongings(self);  // The result's destructor may have made more.
    team.note_fiber_ended();
  } else {
    team.note_fiber_ended();  // First, so that a fiber that has been joined no longer counts.
    job->state.raise(event_word::done);
  }
}

task::~task() { delete stop_source_.load(); }

bool task::await_end(const sched::limit& within) {
  if (!state.has(event_word::done)) {
    if (const context* self = running_fiber(); self != nullptr && self->job == this) {
      throw std::system_error(std::make_error_code(std::errc::resource_deadlock_would_occur),
                              "spinpark::sched: a fiber cannot wait for itself");
    }
    const deadline until{within.time().time_since_epoch().count()};
    if (!state.await(event_word::done, until, within.stop_token())) return false;
  }
  observe(this);
  return true;
}

std::stop_source& task::stop_source() {
  std::stop_source* existing = stop_source_.load();
  if (existing != nullptr) return *existing;
  auto made = std::make_unique<std::stop_source>();
  return stop_source_.compare_exchange_strong(existing, made.get()) ? *made.release() : *existing;
}

void task::delete_detached() noexcept {
  if (failure) std::rethrow_exception(failure);  // Out of noexcept, so that its message is shown.
  delete this;
}

bool sleep(deadline until, const std::stop_token& stop) noexcept {
  event_word never;
  never.await(event_word::done, until, stop);
  return !stop.stop_requested();
}

std::uint64_t new_local_key() noexcept {
  static constinit std::atomic<std::uint64_t> last_key{0};
  return ++last_key;
}

local_value*& newest_local_value() noexcept {
  context* self = running_fiber();
  return self != nullptr ? self->locals : newest_thread_value();
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers

namespace spinpark::inline SPINPARK_ABI::sched {

std::optional<std::size_t> current_worker() noexcept {
  const detail::fibers::worker* host = detail::fibers::this_worker();
  return host != nullptr ? std::optional(host->index()) : std::nullopt;
}

std::stop_token get_stop_token() {
  detail::fibers::context* self = detail::fibers::running_fiber();
  if (self == nullptr || self->job == nullptr) return {};
  const std::stop_source& source = self->job->stop_source();
  if (self->shutdown == nullptr) {
    self->shutdown = new detail::fibers::shutdown_link(self->host->team().shutdown_token(), source);
  }
  return source.get_token();
}

}  // namespace spinpark::inline SPINPARK_ABI::sched
