#include "sample_process.hpp"

#include <dlfcn.h>
#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <iostream>
#include <sstream>
#include <stdexcept>
#include <system_error>
#include <utility>

#include "work.hpp"

namespace bench {
namespace {

// The child answers on its standard output: "METRIC VALUE" lines and status 0, or the cause of its
// failure and this status.
constexpr int failed_status = 1;

[[noreturn]] void fail_sample(const std::string& cause) {
  std::cout << cause << std::flush;
  _exit(failed_status);
}

std::string library_that_defines(const char* symbol) {
  Dl_info found{};
  return dladdr(dlsym(RTLD_DEFAULT, symbol), &found) != 0 ? found.dli_fname : "nowhere";
}

bool same_file(const std::string& left, const std::string& right) {
  struct stat first {};
  struct stat second {};
  return stat(left.c_str(), &first) == 0 && stat(right.c_str(), &second) == 0 &&
         first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

// The loader only warns about a preload that it cannot use, and glibc would run under our name.
void require_locks_from(const std::string& library) {
  for (const char* symbol : {"pthread_mutex_lock", "pthread_mutex_unlock", "pthread_cond_wait"}) {
    const std::string actual = library_that_defines(symbol);
    if (same_file(actual, library)) continue;
    std::ostringstream cause;
    cause << library << " is not in effect: " << symbol << " comes from " << actual;
    throw std::runtime_error(cause.str());
  }
}

std::vector<std::string> child_environment(const contestant& entrant, const std::string& library) {
  std::map<std::string, std::string> variables;
  const auto set = [&](const std::string& entry) {
    const std::size_t equals = entry.find('=');
    variables[entry.substr(0, equals)] = entry.substr(equals + 1);
  };
  for (char** entry = environ; *entry != nullptr; ++entry) set(*entry);
  variables.erase("LD_PRELOAD");
  if (entrant.preloaded) variables["LD_PRELOAD"] = library;
  for (const std::string& entry : entrant.environment) set(entry);

  std::vector<std::string> entries;
  entries.reserve(variables.size());
  for (const auto& [name, value] : variables) entries.emplace_back(name).append("=").append(value);
  return entries;
}

std::vector<char*> null_terminated(std::vector<std::string>& strings) {
  std::vector<char*> pointers;
  pointers.reserve(strings.size() + 1);
  for (std::string& text : strings) pointers.push_back(text.data());
  pointers.push_back(nullptr);
  return pointers;
}

struct child_process {
  pid_t id;
  int output;
};

child_process spawn_self(std::vector<std::string> arguments, std::vector<std::string> environment) {
  std::array<int, 2> ends{};
  if (pipe2(ends.data(), O_CLOEXEC) != 0) {
    throw std::system_error(errno, std::generic_category(), "cannot make a pipe");
  }
  posix_spawn_file_actions_t actions;
  posix_spawn_file_actions_init(&actions);
  posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
  pid_t id = 0;
  const int error =
      posix_spawn(&id, "/proc/self/exe", &actions, nullptr, null_terminated(arguments).data(),
                  null_terminated(environment).data());
  posix_spawn_file_actions_destroy(&actions);
  close(ends[1]);
  if (error != 0) {
    close(ends[0]);
    throw std::system_error(error, std::generic_category(), "cannot start a process");
  }
  return {id, ends[0]};
}

// Returns whether the end came in time.
bool read_to_end(int descriptor, double timeout_seconds, std::string& text) {
  const std::int64_t deadline = now_ns() + static_cast<std::int64_t>(timeout_seconds * 1e9);
  for (std::int64_t now = now_ns(); now < deadline; now = now_ns()) {
    pollfd readable{descriptor, POLLIN, 0};
    if (poll(&readable, 1, static_cast<int>((deadline - now) / 1'000'000 + 1)) <= 0) continue;
    std::array<char, 4096> buffer{};
    const ssize_t length = read(descriptor, buffer.data(), buffer.size());
    if (length == 0) return true;
    if (length > 0) text.append(buffer.data(), static_cast<std::size_t>(length));
  }
  return false;
}

sample parse_answer(int status, const std::string& answer) {
  if (WIFSIGNALED(status)) {
    const char* description = sigdescr_np(WTERMSIG(status));
    throw std::runtime_error("died of signal " + std::to_string(WTERMSIG(status)) + " (" +
                             (description != nullptr ? description : "unknown") + ")");
  }
  if (WEXITSTATUS(status) == failed_status && !answer.empty()) throw std::runtime_error(answer);
  sample figures;
  std::istringstream lines(answer);
  std::string metric;
  for (double value = 0; lines >> metric >> value;) figures[metric] = value;
  if (WEXITSTATUS(status) != 0 || figures.empty()) {
    throw std::runtime_error("gave no result, exit status " + std::to_string(WEXITSTATUS(status)));
  }
  return figures;
}

}  // namespace

sample take_sample(const std::string& workload_name, const contestant& entrant,
                   const sample_settings& settings) {
  const child_process child =
      spawn_self({"spinpark-bench", std::string(sample_flag), workload_name, entrant.name,
                  std::to_string(settings.seconds), std::to_string(settings.work_steps_per_ns),
                  settings.preload_path},
                 child_environment(entrant, settings.preload_path));
  std::string answer;
  const bool ended = read_to_end(child.output, settings.timeout_seconds, answer);
  close(child.output);
  if (!ended) kill(child.id, SIGKILL);
  int status = 0;
  waitpid(child.id, &status, 0);
  if (!ended) throw std::runtime_error("hung, and was killed at the timeout");
  return parse_answer(status, answer);
}

int sample_process_main(std::span<char*> arguments) {
  prctl(PR_SET_PDEATHSIG, SIGKILL);  // A hung sample must not outlive an interrupted run.
  try {
    if (arguments.size() != 5) throw std::runtime_error("a sample process takes five arguments");
    const contestant entrant = select_workloads({arguments[0]}, {arguments[1]})[0].contestants[0];
    const sample_settings settings{std::stod(arguments[2]), std::stod(arguments[3]), arguments[4]};
    require_locks_from(entrant.preloaded ? settings.preload_path
                                         : library_that_defines("gnu_get_libc_version"));
    std::cout.precision(10);
    for (const auto& [metric, value] : entrant.run(settings)) {
      std::cout << metric << ' ' << value << '\n';
    }
    return 0;
  } catch (const std::exception& error) {
    fail_sample(error.what());
  }
}

std::thread start_thread(std::function<void()> body) {
  try {
    return std::thread(std::move(body));
  } catch (const std::system_error& error) {
    fail_sample(std::string("cannot start a thread: ") + error.what());
  }
}

}  // namespace bench
