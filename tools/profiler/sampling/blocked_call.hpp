// What a thread is blocked in, from its line in /proc and the memory that the call refers to.
#pragma once

#include <functional>

#include "remote_stack.hpp"

namespace spinpark::profiler {

struct blocked_call {
  // Of /proc/PID/task/TID/syscall.
  explicit blocked_call(const std::string& line = "running");

  [[nodiscard]] bool is_running() const { return stack_pointer == 0; }
  [[nodiscard]] format::thread_activity activity() const;

  // Its address, kind and flags, as far as the call alone tells them.
  [[nodiscard]] format::live_wait wait() const;

  long number = -1;
  std::array<std::uint64_t, 6> arguments{};
  std::uint64_t stack_pointer = 0;
  std::uint64_t instruction = 0;
};

// Tells glibc's joins, mutexes and rwlocks from other futexes. Thread ids are as the process
// sees them.
void recognize_futex(format::live_wait& wait, const blocked_call& call, const remote_stack& stack,
                     const address_space& space, const std::function<bool(pid_t)>& is_thread);

// Of a mutex or an rwlock that was recognized; zero if it has none.
pid_t read_owner(const format::live_wait& wait, const address_space& space);

}  // namespace spinpark::profiler
