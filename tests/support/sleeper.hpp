// Threads that a test can leave blocked in a lock.
#pragma once

#include <atomic>
#include <deque>
#include <functional>
#include <thread>
#include <utility>

#include "threads.hpp"

namespace test {

// A thread that has gone to sleep in `body`, or finished it, by the time it is constructed.
class sleeper {
 public:
  explicit sleeper(std::function<void()> body)
      : thread_([this, body = std::move(body)] {
          id_ = gettid();
          body();
          finished_ = true;
        }) {
    wait_until_asleep();
  }
  sleeper(const sleeper&) = delete;
  sleeper& operator=(const sleeper&) = delete;
  ~sleeper() { join(); }

  void wait_until_asleep() const {
    wait_until([this] { return finished_ || (id_ != 0 && is_asleep(id_)); });
  }
  void join() {
    if (thread_.joinable()) thread_.join();
  }
  [[nodiscard]] bool finished() const { return finished_; }
  [[nodiscard]] pthread_t handle() { return thread_.native_handle(); }

 private:
  std::atomic<pid_t> id_{0};
  std::atomic<bool> finished_{false};
  std::thread thread_;
};

using sleepers = std::deque<sleeper>;

}  // namespace test
