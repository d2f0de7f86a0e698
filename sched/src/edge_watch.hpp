// Waiting on a descriptor that polls as ready while its calls still fail with EAGAIN, as a socket
// does for as long as its error queue has an entry. An epoll instance of the waiter's own turns
// that level into edges, and either back end can wait for the instance.
#pragma once

#include <sys/epoll.h>

#include "poller.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

class edge_watch {
 public:
  edge_watch(int descriptor, int events) noexcept
      : epoll_(static_cast<int>(system_call(SYS_epoll_create1, EPOLL_CLOEXEC))) {
    epoll_event interest{static_cast<std::uint32_t>(events) | EPOLLET, {}};
    is_working_ =
        system_call(SYS_epoll_ctl, epoll_, EPOLL_CTL_ADD, descriptor, argument(&interest)) == 0;
  }
  edge_watch(const edge_watch&) = delete;
  edge_watch& operator=(const edge_watch&) = delete;
  ~edge_watch() {
    if (epoll_ >= 0) system_call(SYS_close, epoll_);
  }

  // False if the process is out of descriptors, or may not use epoll.
  [[nodiscard]] bool is_working() const noexcept { return is_working_; }

  // Readable once anything has happened to the descriptor since the last reset().
  [[nodiscard]] int number() const noexcept { return epoll_; }

  // Call before each attempt, so that no edge falls between the attempt and the wait.
  void reset() const noexcept {
    epoll_event ignored{};
    system_call(SYS_epoll_pwait, epoll_, argument(&ignored), 1, 0);
  }

 private:
  int epoll_;
  bool is_working_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
