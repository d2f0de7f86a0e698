#include "process.hpp"

#include <fcntl.h>
#include <poll.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include <csignal>
#include <cstdio>
#include <fstream>
#include <sstream>
#include <system_error>
#include <utility>

#include "work.hpp"

namespace bench {
namespace {

volatile std::sig_atomic_t was_interrupted = 0;

// Not a runtime_error, which would fail one sample and let the run go on.
struct interrupted : std::exception {
  [[nodiscard]] const char* what() const noexcept override { return "interrupted"; }
};

[[noreturn]] void throw_errno(const std::string& cause) {
  throw std::system_error(errno, std::generic_category(), cause);
}

void redirect(int stream, const std::string& path, int flags) {
  const int file = open(path.c_str(), flags | O_CLOEXEC, 0600);
  if (file < 0 || dup2(file, stream) < 0) throw_errno("cannot open " + path);
}

[[noreturn]] void become(command what, const std::string& output,
                         const std::function<void()>& place) {
  try {
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    setpgid(0, 0);  // Ctrl-C is for the parent, which ends its children in order.
    redirect(STDERR_FILENO, output + ".errors", O_WRONLY | O_CREAT | O_TRUNC);
    redirect(STDOUT_FILENO, output, O_WRONLY | O_CREAT | O_TRUNC);
    redirect(STDIN_FILENO, what.input, O_RDONLY);
    if (place) place();
    unsetenv("LD_PRELOAD");  // NOLINT(concurrency-mt-unsafe): a forked child has one thread.
    for (std::string& entry : what.environment) {
      putenv(entry.data());  // NOLINT(concurrency-mt-unsafe): likewise.
    }
    std::vector<char*> arguments(what.arguments.size() + 1);
    for (std::size_t index = 0; index < what.arguments.size(); ++index) {
      arguments[index] = what.arguments[index].data();
    }
    execvp(arguments[0], arguments.data());
    throw_errno(errno == ENOENT ? "it is not installed" : "it cannot be run");
  } catch (const std::exception& error) {
    std::fputs(error.what(), stderr);
    _exit(127);
  }
}

std::string ending_of(std::string text) {
  constexpr std::size_t longest = 300;
  text.erase(text.find_last_not_of('\n') + 1);
  return text.size() > longest ? "..." + text.substr(text.size() - longest) : text;
}

}  // namespace

void unwind_on_interrupt() {
  for (const int signal : {SIGINT, SIGTERM, SIGHUP}) {
    const auto inherited = std::signal(signal, [](int /*signal*/) { was_interrupted = 1; });
    if (inherited == SIG_IGN) std::signal(signal, SIG_IGN);
  }
}

std::string read_file(const std::string& path) {
  std::ostringstream text;
  text << std::ifstream(path).rdbuf();
  return std::move(text).str();
}

void write_file(const std::string& path, const std::string& text) {
  if (!(std::ofstream(path) << text << std::flush)) throw_errno("cannot write " + path);
}

process::process(const command& what, std::string output, double timeout_seconds,
                 const std::function<void()>& place)
    : name_(what.arguments.front()),
      output_(std::move(output)),
      deadline_ns_(static_cast<double>(now_ns()) + timeout_seconds * 1e9),
      id_(fork()) {
  if (id_ < 0) throw_errno("cannot start a process");
  if (id_ == 0) become(what, output_, place);
  handle_ = static_cast<int>(syscall(SYS_pidfd_open, id_, 0));
  if (handle_ >= 0) return;
  const int error = errno;
  kill(id_, SIGKILL);
  waitpid(id_, nullptr, 0);
  throw std::system_error(error, std::generic_category(), "cannot watch a process (pidfd_open)");
}

process::~process() {
  if (id_ != 0) {
    kill(id_, SIGKILL);
    waitpid(id_, nullptr, 0);
  }
  close(handle_);
  unlink(output_.c_str());
  unlink((output_ + ".errors").c_str());
}

double process::cpu_ns() const {
  clockid_t clock{};
  if (clock_getcpuclockid(id_, &clock) != 0) throw std::runtime_error(name_ + " has no CPU clock");
  return static_cast<double>(now_ns(clock));
}

bool process::ends_within(int milliseconds) const {
  pollfd ended{handle_, POLLIN, 0};
  const bool has_ended = poll(&ended, 1, milliseconds) > 0;
  if (was_interrupted != 0) throw interrupted();
  if (!has_ended && static_cast<double>(now_ns()) > deadline_ns_) {
    throw std::runtime_error(name_ + " hung, and was killed at the timeout");
  }
  return has_ended;
}

void process::wait_until(const std::function<bool()>& ready) {
  while (!ready()) {
    if (!ends_within(5)) continue;
    finish();
    throw std::runtime_error(name_ + " ended before it was ready");
  }
}

void process::wait_for_end() {
  while (!ends_within(200)) {
  }
}

std::string process::finish() {
  wait_for_end();
  int status = 0;
  waitpid(std::exchange(id_, 0), &status, 0);
  if (status == 0) return read_file(output_);
  const std::string errors = read_file(output_ + ".errors");
  throw std::runtime_error(name_ +
                           (WIFSIGNALED(status)
                                ? " died of signal " + std::to_string(WTERMSIG(status))
                                : " failed with status " + std::to_string(WEXITSTATUS(status))) +
                           ": " + ending_of(errors.empty() ? read_file(output_) : errors));
}

}  // namespace bench
