#include "blocking_pool.hpp"

#include <pthread.h>

#include <spinpark/sched/blocking.hpp>

#include "crew.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {
constinit thread_local const blocking_pool* serving = nullptr;
}

struct blocking_pool::job {
  void (*call)(void*);
  void* argument;
  int error;
  event_word state{};
};

void blocking_pool::submit(job& wanted) {
  const std::lock_guard held(mutex_);
  if (jobs_.size() >= idle_threads_ && threads_.size() < most_threads_) {
    try {
      threads_.emplace_back([this] { serve(); });
      ++idle_threads_;
    } catch (const std::system_error&) {
      if (threads_.empty()) throw;  // Otherwise the job can wait its turn.
    }
  }
  jobs_.push_back(&wanted);
  has_job_.notify_one();
}

void blocking_pool::run(void (*call)(void*), void* argument) {
  job wanted{call, argument, errno};
  submit(wanted);
  wanted.state.await(event_word::done);
  observe(&wanted);
  errno = wanted.error;
}

void blocking_pool::serve() noexcept {
  pthread_setname_np(pthread_self(), "spinpark-block");
  serving = this;
  std::unique_lock held(mutex_);
  for (;;) {
    has_job_.wait(held, [this] { return is_closed_ || !jobs_.empty(); });
    if (is_closed_) return;
    job& next = *jobs_.front();
    jobs_.pop_front();
    --idle_threads_;
    held.unlock();
    errno = next.error;
    next.call(next.argument);
    next.error = errno;
    // Idle before the fiber can ask again, or a series of calls would start a thread for each.
    held.lock();
    ++idle_threads_;
    held.unlock();
    publish(&next);
    next.state.raise(event_word::done);
    held.lock();
  }
}

[[gnu::noinline]] bool blocking_pool::has_calling_thread() const noexcept {
  return serving == this;
}

void blocking_pool::close() noexcept {
  {
    const std::lock_guard held(mutex_);
    is_closed_ = true;
  }
  has_job_.notify_all();
  for (std::thread& thread : threads_) thread.join();
}

void call_off_workers(void (*call)(void*), void* argument) {
  worker* host = this_worker();
  if (host == nullptr) return call(argument);
  host->team().blocking_threads().run(call, argument);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
