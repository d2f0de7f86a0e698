#include "proc.hpp"

#include <dirent.h>
#include <fcntl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <algorithm>
#include <array>
#include <csignal>
#include <cstdlib>
#include <memory>

#include "cli/text.hpp"

namespace spinpark::profiler {

std::string task_path(pid_t pid, pid_t tid, const char* entry) {
  return "/proc/" + std::to_string(pid) + "/task/" + std::to_string(tid) + '/' + entry;
}

std::string read_text(const std::string& path) {
  const cli::descriptor file(open(path.c_str(), O_RDONLY | O_CLOEXEC));
  std::string text;
  std::array<char, 4096> block{};
  for (ssize_t size = 0; (size = read(file.get(), block.data(), block.size())) > 0;) {
    text.append(block.data(), static_cast<std::size_t>(size));
  }
  return text;
}

std::string proc_line::read() {
  constexpr rlim_t reserve = 256;  // For the files that are being mapped and named.
  bool keeps = true;
  if (!file_.is_open()) {
    file_ = cli::descriptor(open(path_.c_str(), O_RDONLY | O_CLOEXEC));
    if (!file_.is_open()) return {};
    rlimit limit{};
    keeps = getrlimit(RLIMIT_NOFILE, &limit) == 0 &&
            static_cast<rlim_t>(file_.get()) + reserve < limit.rlim_cur;
  }
  std::array<char, 1024> line;  // NOLINT(*-member-init): only what is read is used.
  const ssize_t size = pread(file_.get(), line.data(), line.size(), 0);
  if (!keeps) file_ = cli::descriptor();
  return {line.data(), static_cast<std::size_t>(std::max<ssize_t>(size, 0))};
}

std::optional<task_status> parse_status(std::string_view line) {
  // The task's name, in parentheses, may hold anything. Field 3 of proc(5) follows it.
  const std::size_t name = line.find('(');
  const std::size_t name_end = line.rfind(')');
  if (name_end == std::string_view::npos || name > name_end || name_end + 4 > line.size())
    return {};
  const std::string numbers(line.substr(name_end + 3));
  std::array<std::uint64_t, 32> fields{};
  const char* next = numbers.c_str();
  for (std::size_t field = 4; field < fields.size(); ++field) {
    char* end = nullptr;
    fields.at(field) = std::strtoull(next, &end, 10);
    next = end;
  }
  static const auto tick = 1'000'000'000 / static_cast<std::uint64_t>(sysconf(_SC_CLK_TCK));
  // When a process ends, each thread is sent SIGKILL before any is gone.
  constexpr std::uint64_t exiting_or_signalled = 0x404;  // The kernel's PF_EXITING and PF_SIGNALED.
  const char state = line[name_end + 2];
  return task_status{
      std::string(line.substr(name + 1, name_end - name - 1)),
      state,
      state == 'Z' || state == 'X',
      (fields[9] & exiting_or_signalled) != 0 || (fields[31] >> (SIGKILL - 1) & 1) != 0,
      static_cast<pid_t>(fields[4]),
      fields[20],
      fields[22] * tick,
      fields[28]};
}

std::optional<task_status> read_status(pid_t pid, pid_t tid) {
  return parse_status(read_text(task_path(pid, tid, "stat")));
}

std::vector<std::uint64_t> status_numbers(pid_t pid, pid_t tid, const std::string& field,
                                          int base) {
  const std::string status = read_text(task_path(pid, tid, "status"));
  const std::size_t line = status.find('\n' + field + ':');
  if (line == std::string::npos) return {};
  const std::size_t start = line + field.size() + 2;
  std::vector<std::uint64_t> numbers;
  for (const std::string& word :
       cli::words_of(status.substr(start, status.find('\n', start) - start), " \t")) {
    numbers.push_back(std::strtoull(word.c_str(), nullptr, base));
  }
  return numbers;
}

std::set<pid_t> numbered_entries(const std::string& folder) {
  std::set<pid_t> numbers;
  const std::unique_ptr<DIR, int (*)(DIR*)> entries(opendir(folder.c_str()), closedir);
  // NOLINTNEXTLINE(concurrency-mt-unsafe): there is one thread.
  while (const dirent* entry = entries ? readdir(entries.get()) : nullptr) {
    if (const pid_t number = std::atoi(entry->d_name)) numbers.insert(numbers.end(), number);
  }
  return numbers;
}

std::uint64_t pid_namespace_of(pid_t pid) {
  struct stat link {};
  return stat(cli::formatted("/proc/%d/ns/pid", pid).c_str(), &link) == 0 ? link.st_ino : 0;
}

std::string command_of(pid_t pid) {
  const std::string arguments = read_text(cli::formatted("/proc/%d/cmdline", pid));
  return cli::joined(cli::words_of(arguments, std::string(1, '\0')), " ");
}

std::set<pid_t> own_children() {
  if (siginfo_t any{}; waitid(P_ALL, 0, &any, WEXITED | WNOHANG | WNOWAIT) != 0) return {};
  // Not every kernel has /proc/PID/task/TID/children.
  std::set<pid_t> children = numbered_entries("/proc");
  std::erase_if(children, [](pid_t pid) {
    const std::optional<task_status> task = read_status(pid, pid);
    return !task || task->parent != getpid();
  });
  return children;
}

}  // namespace spinpark::profiler
