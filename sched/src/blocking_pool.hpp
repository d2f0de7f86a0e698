// Plain threads for calls that block. They start on demand, and stay until the scheduler ends.
#pragma once

#include <condition_variable>
#include <cstddef>
#include <deque>
#include <mutex>
#include <thread>
#include <vector>

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

class blocking_pool {
 public:
  explicit blocking_pool(std::size_t most_threads) : most_threads_(most_threads) {}

  // Suspends the calling fiber until a thread has made the call. Throws std::system_error if there
  // is no thread and none can start.
  void run(void (*call)(void*), void* argument);

  [[nodiscard]] bool has_calling_thread() const noexcept;
  // Once no call is in progress.
  void close() noexcept;

 private:
  struct job;

  void submit(job& wanted);
  void serve() noexcept;

  const std::size_t most_threads_;
  std::mutex mutex_;
  std::condition_variable has_job_;
  std::deque<job*> jobs_;
  std::vector<std::thread> threads_;
  std::size_t idle_threads_ = 0;
  bool is_closed_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
