// Two ways for a waiter to stop running: a signal handler, and a fork that leaves it behind.
#pragma once

#include <csignal>

#include "fixture.hpp"
#include "support/process.hpp"

namespace test {

// Keeps a thread in a signal handler for as long as this object lives. Given a mutex, it stops the
// thread only at a moment when another thread holds that mutex.
class stall {
 public:
  explicit stall(pthread_t thread, const pthread_mutex_t* held_by_another = nullptr) {
    struct sigaction action {};  // Without SA_RESTART, so that a futex wait fails with EINTR.
    action.sa_handler = handle;
    sigaction(SIGUSR1, &action, nullptr);
    watched_ = held_by_another;
    while (phase_ != phase::stalled) {
      phase_ = phase::requested;
      pthread_kill(thread, SIGUSR1);
      wait_until([] { return phase_ != phase::requested; });
    }
  }
  stall(const stall&) = delete;
  stall& operator=(const stall&) = delete;
  ~stall() {
    phase_ = phase::released;
    wait_until([] { return phase_ == phase::idle; });
  }

 private:
  enum class phase { idle, requested, stalled, released };

  static void handle(int /*signal*/) {
    const int kept = errno;
    const pid_t owner = watched_ == nullptr ? -1 : owner_of(*watched_);
    if (owner != 0 && owner != gettid()) {
      phase_ = phase::stalled;
      while (phase_ == phase::stalled) nap(200us);
    }
    phase_ = phase::idle;
    errno = kept;
  }

  static inline std::atomic<phase> phase_;
  static inline std::atomic<const pthread_mutex_t*> watched_;
};

inline void join_all_but(sleepers& waiters, std::size_t spared) {
  for (std::size_t place = 0; place < waiters.size(); ++place) {
    if (place != spared) waiters[place].join();
  }
  CHECK_FALSE(waiters[spared].finished());
}

// Runs `body` in a child made by fork, and in one made by _Fork, which runs no fork handlers.
inline void check_in_children(const std::function<bool()>& body) {
  for (const auto make_child : {fork, _Fork}) {
    INFO(std::string(make_child == fork ? "fork" : "_Fork"));
    CHECK(reap(start_copy(body, make_child)).status == 0);
  }
}

}  // namespace test
