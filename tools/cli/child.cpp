#include "child.hpp"

#include <fcntl.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>
#include <array>
#include <climits>
#include <cstdio>
#include <cstring>

#include "descriptor.hpp"
#include "failure.hpp"

namespace spinpark::cli {

signal_queue::signal_queue(std::initializer_list<int> signals) {
  sigemptyset(&queued_);
  sigaddset(&queued_, SIGCHLD);
  for (const int signal : signals) {
    // Blocking would bring back to life a signal that nohup or a shell has us ignore.
    struct sigaction action {};
    sigaction(signal, nullptr, &action);
    if (action.sa_handler != SIG_IGN) sigaddset(&queued_, signal);
  }
  // With SIGCHLD ignored, the kernel would discard the child's status.
  const struct sigaction default_action {};
  sigaction(SIGCHLD, &default_action, &inherited_child_action_);
  pthread_sigmask(SIG_BLOCK, &queued_, &inherited_mask_);
}

signal_queue::~signal_queue() {
  while (next({}).si_signo != 0) {
  }
  restore();
}

siginfo_t signal_queue::next(std::chrono::nanoseconds limit) const {
  const auto seconds = std::chrono::floor<std::chrono::seconds>(limit);
  const timespec wait{seconds.count(), (limit - seconds).count()};
  siginfo_t signal{};
  return sigtimedwait(&queued_, &signal, &wait) > 0 ? signal : siginfo_t{};
}

void signal_queue::restore() const {
  sigaction(SIGCHLD, &inherited_child_action_, nullptr);
  pthread_sigmask(SIG_SETMASK, &inherited_mask_, nullptr);
}

pid_t start_child(const launch_plan& plan, const signal_queue& signals,
                  const std::function<void()>& prepare) {
  // A successful exec closes the pipe. A failed one sends a byte of status, then the message.
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) throw system_failure("cannot make a pipe");
  const descriptor reading(ends[0]);
  descriptor writing(ends[1]);
  const pid_t child = fork();
  if (child < 0) throw system_failure("cannot start a process");
  if (child == 0) {
    try {
      if (prepare) prepare();
      signals.restore();
      execute(plan);
    } catch (const std::exception& error) {
      const auto* known = dynamic_cast<const failure*>(&error);
      const auto status = known != nullptr ? known->status : exit_status::own_failure;
      dprintf(writing.get(), "%c%s", static_cast<int>(status), error.what());
      _exit(static_cast<int>(status));
    }
  }
  writing = descriptor();
  std::array<char, PIPE_BUF> message{};
  if (read(reading.get(), message.data(), message.size() - 1) <= 0) return child;
  waitpid(child, nullptr, 0);
  throw failure(static_cast<exit_status>(message[0]), &message[1]);
}

std::string describe_ending(int wait_status) {
  if (WIFEXITED(wait_status)) {
    return "exited with status " + std::to_string(WEXITSTATUS(wait_status));
  }
  const int signal = WTERMSIG(wait_status);
  const char* name = sigabbrev_np(signal);
  return "was killed by " +
         (name != nullptr ? std::string("SIG") + name : "signal " + std::to_string(signal));
}

void die_of(int signal) {
  std::fflush(nullptr);
  prctl(PR_SET_DUMPABLE, 0);  // Our core file would replace the program's.
  std::signal(signal, SIG_DFL);
  sigset_t only{};
  sigemptyset(&only);
  sigaddset(&only, signal);
  pthread_sigmask(SIG_UNBLOCK, &only, nullptr);
  raise(signal);
  _exit(128 + signal);
}

}  // namespace spinpark::cli
