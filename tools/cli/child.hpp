// Running a program as a child, for the subcommands that have work to do while and after it runs.
#pragma once

#include <sys/types.h>
#include <chrono>
#include <csignal>
#include <functional>
#include <initializer_list>
#include <string>

#include "launch.hpp"

namespace spinpark::cli {

// While it lives, SIGCHLD and the given signals are queued for next() and have no other effect.
class signal_queue {
 public:
  explicit signal_queue(std::initializer_list<int> signals);
  signal_queue(const signal_queue&) = delete;
  signal_queue& operator=(const signal_queue&) = delete;
  ~signal_queue();

  // The signal's number is zero if none came in time.
  [[nodiscard]] siginfo_t next(std::chrono::nanoseconds limit) const;

  // Puts the mask and the handling of SIGCHLD back as this process inherited them.
  void restore() const;

 private:
  sigset_t queued_{};
  sigset_t inherited_mask_{};
  struct sigaction inherited_child_action_ {};
};

// Returns once the program has replaced the child, which calls `prepare` first. Throws what
// execute() threw there.
pid_t start_child(const launch_plan& plan, const signal_queue& signals,
                  const std::function<void()>& prepare = {});

// "exited with status 3" or "was killed by SIGSEGV", from a status of wait().
std::string describe_ending(int wait_status);

// Ends this process by the signal, with no core file. A shell stops its script only if the command
// died of Ctrl-C.
[[noreturn]] void die_of(int signal);

}  // namespace spinpark::cli
