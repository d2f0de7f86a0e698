// A thread that waits in the queue of one of the preload's locks. It sleeps on the node of the
// waiter ahead, and wakes now and then to look for stalls, so its system call names neither the
// lock nor whether the wait has a time limit. The queue's nodes tell both.
#pragma once

#include <optional>

#include "blocked_call.hpp"

namespace spinpark::profiler {

class queued_wait {
 public:
  // For a sleep in the preload on `futex`. Nothing unless it is for a lock that has an owner.
  static std::optional<queued_wait> find(std::uint64_t futex, const process_facts& process);

  // Whether the thread is still in this wait, however often it has woken.
  [[nodiscard]] bool stands(const address_space& space) const;

  format::live_wait wait{};  // Its address, kind and flags.

 private:
  std::uint64_t node_ = 0;  // Zero if the waiter's own node is not known.
  std::uint64_t queue_ = 0;
  std::uint64_t waiter_id_ = 0;
  std::uint8_t turns_ = 0;
};

// For any other sleep in the preload: the condition or queue that has the node, or else `futex`.
std::uint64_t object_behind(std::uint64_t futex, const address_space& space);

}  // namespace spinpark::profiler
