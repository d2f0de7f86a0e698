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

// What the sampler knows of a process. Here and below, thread ids are as the process sees them.
struct process_facts {
  const address_space& space;
  std::function<bool(pid_t)> is_thread;
  std::function<bool(std::uint64_t)> was_mutex;  // For one that is between two owners.
};

// Zero unless what is there looks like a pthread mutex that is held.
pid_t owner_of_mutex(const address_space& space, std::uint64_t address);

// Tells glibc's joins, mutexes and rwlocks from other futexes.
void recognize_futex(format::live_wait& wait, const blocked_call& call, const remote_stack& stack,
                     const process_facts& process);

// Of a mutex or an rwlock that was recognized; zero if it has none.
pid_t read_owner(const format::live_wait& wait, const address_space& space);

}  // namespace spinpark::profiler
