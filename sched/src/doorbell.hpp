#pragma once

#include <sys/eventfd.h>
#include <cstdint>

#include "poller.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// An eventfd, readable from ring() until silence().
class doorbell : public owned_descriptor {
 public:
  doorbell()
      : owned_descriptor(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK), "spinpark::sched: eventfd") {}

  void ring() const noexcept { transfer(SYS_write); }
  void silence() const noexcept { transfer(SYS_read); }

 private:
  void transfer(long call) const noexcept {
    std::uint64_t count = 1;
    system_call(call, number(), argument(&count), sizeof count);
  }
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
