// Running a child process under a watchdog, and collecting what it printed.
#pragma once

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/wait.h>
#include <unistd.h>
#include <algorithm>
#include <array>
#include <cerrno>
#include <chrono>
#include <csignal>
#include <cstdio>
#include <string>
#include <string_view>
#include <system_error>
#include <thread>
#include <utility>
#include <vector>

namespace test {

struct command {
  std::vector<std::string> arguments{};    // The first is the program, looked up in PATH.
  std::vector<std::string> environment{};  // Changes to ours: NAME=value sets, a bare NAME removes.
  std::string input{};
  std::string directory{};
  std::chrono::seconds limit{30};
};

struct outcome {
  int status = 0;  // As a shell gives it: the exit code, or 128 plus the signal.
  int signal = 0;  // What ended the process; zero if it exited.
  bool timed_out = false;
  std::string out{};
  std::string err{};
};

// Waits for the child `id`, and kills it once `limit` has passed. Leaves the output empty.
inline outcome reap(pid_t id, std::chrono::seconds limit = std::chrono::seconds(30)) {
  const auto deadline = std::chrono::steady_clock::now() + limit;
  outcome result;
  int status = 0;
  for (pid_t ended = 0; ended != id; ended = waitpid(id, &status, WNOHANG)) {
    if (ended < 0) throw std::system_error(errno, std::generic_category(), "waitpid");
    if (std::chrono::steady_clock::now() > deadline) {
      result.timed_out = true;
      if (kill(-id, SIGKILL) != 0) kill(id, SIGKILL);  // Its whole group, if it leads one.
    }
    std::this_thread::sleep_for(std::chrono::microseconds(500));
  }
  result.signal = WIFSIGNALED(status) ? WTERMSIG(status) : 0;
  result.status = WIFSIGNALED(status) ? 128 + result.signal : WEXITSTATUS(status);
  return result;
}

// Runs `body` in a copy of this process, which exits with 0 if it returns true. A failed assertion
// there would not be counted.
template <class Body>
pid_t start_copy(const Body& body, pid_t (*make_copy)() = fork) {
  const pid_t id = make_copy();
  if (id < 0) throw std::system_error(errno, std::generic_category(), "fork");
  if (id > 0) return id;
  prctl(PR_SET_PDEATHSIG, SIGKILL);
  _exit(body() ? 0 : 1);
}

// A standard stream of a child. Unlike a pipe it never fills, so nobody has to drain it.
class memory_file {
 public:
  explicit memory_file(std::string_view text = {}) : descriptor_(memfd_create("", MFD_CLOEXEC)) {
    if (descriptor_ < 0 ||
        (!text.empty() && pwrite(descriptor_, text.data(), text.size(), 0) < 0)) {
      throw std::system_error(errno, std::generic_category(), "memory file");
    }
  }
  memory_file(const memory_file&) = delete;
  memory_file& operator=(const memory_file&) = delete;
  ~memory_file() { close(descriptor_); }

  // Appending keeps writers that share the file from overwriting each other.
  void become(int stream) const {
    fcntl(descriptor_, F_SETFL, O_APPEND);
    dup2(descriptor_, stream);
  }

  [[nodiscard]] std::string text() const {
    std::string all;
    std::array<char, 16384> block{};
    while (true) {
      const ssize_t size =
          pread(descriptor_, block.data(), block.size(), static_cast<off_t>(all.size()));
      if (size <= 0) return all;
      all.append(block.data(), static_cast<std::size_t>(size));
    }
  }

 private:
  int descriptor_;
};

// A running child, in a process group of its own. It dies with this object or its starting thread.
class process {
 public:
  explicit process(command what) : limit_(what.limit), in_(what.input) {
    std::vector<std::string> variables = environment_with(what.environment);
    emulate_if_needed(what.arguments, variables);
    const std::vector<char*> arguments = pointers_to(what.arguments);
    const std::vector<char*> environment = pointers_to(variables);
    id_ = fork();
    if (id_ < 0) throw std::system_error(errno, std::generic_category(), "fork");
    if (id_ > 0) return;

    setpgid(0, 0);
    prctl(PR_SET_PDEATHSIG, SIGKILL);
    in_.become(STDIN_FILENO);
    out_.become(STDOUT_FILENO);
    err_.become(STDERR_FILENO);
    if (what.directory.empty() || chdir(what.directory.c_str()) == 0) {
      execvpe(what.arguments.front().c_str(), arguments.data(), environment.data());
    }
    std::perror(arguments.front());
    _exit(127);
  }
  process(const process&) = delete;
  process& operator=(const process&) = delete;
  ~process() {
    if (id_ == 0) return;
    if (kill(-id_, SIGKILL) != 0) kill(id_, SIGKILL);
    waitpid(id_, nullptr, 0);
  }

  [[nodiscard]] pid_t id() const { return id_; }
  [[nodiscard]] std::string out_so_far() const { return out_.text(); }
  [[nodiscard]] std::string err_so_far() const { return err_.text(); }

  // Waits for the end, for at most the command's limit. Call it once.
  outcome finish() {
    outcome result = reap(id_, limit_);
    id_ = 0;
    result.out = out_.text();
    result.err = err_.text();
    return result;
  }

 private:
  static std::vector<std::string> environment_with(const std::vector<std::string>& changes) {
    std::vector<std::string> variables;
    for (char** entry = environ; *entry != nullptr; ++entry) variables.emplace_back(*entry);
    for (const std::string& change : changes) {
      const std::string prefix = change.substr(0, change.find('=')) + '=';
      std::erase_if(variables, [&](const std::string& old) { return old.starts_with(prefix); });
      if (change.starts_with(prefix)) variables.push_back(change);
    }
    return variables;
  }

  // In a cross build our own programs need the emulator, which must not itself be preloaded.
  static void emulate_if_needed([[maybe_unused]] std::vector<std::string>& arguments,
                                [[maybe_unused]] std::vector<std::string>& variables) {
#ifdef TEST_EMULATOR
    if (!arguments.front().starts_with(TEST_BUILD_FOLDER)) return;
    std::erase_if(variables,
                  [](const std::string& old) { return old.starts_with("QEMU_SET_ENV="); });
    for (std::string& variable : variables) {
      if (variable.starts_with("LD_PRELOAD=")) variable.insert(0, "QEMU_SET_ENV=");
    }
    arguments.insert(arguments.begin(), TEST_EMULATOR);
#endif
  }

  static std::vector<char*> pointers_to(std::vector<std::string>& words) {
    std::vector<char*> pointers(words.size() + 1);
    std::transform(words.begin(), words.end(), pointers.begin(),
                   [](std::string& word) { return word.data(); });
    return pointers;
  }

  std::chrono::seconds limit_;
  memory_file in_;
  memory_file out_;
  memory_file err_;
  pid_t id_ = 0;
};

inline outcome run(command what) { return process(std::move(what)).finish(); }

}  // namespace test
