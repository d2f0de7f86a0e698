#include "observation.hpp"

#include <fcntl.h>
#include <glob.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <array>
#include <csignal>
#include <cstdlib>
#include <span>
#include <utility>

#include "cli/text.hpp"

namespace spinpark::profiler {
namespace {

constexpr std::uint64_t one_second = 1'000'000'000;

struct task_status {
  bool is_zombie;
  bool is_dying;
  pid_t parent;
  std::uint64_t threads;
  std::uint64_t start;  // On CLOCK_BOOTTIME.
};

// Nothing if the task is gone.
std::optional<task_status> read_status(int pid, int tid) {
  const cli::descriptor file(
      open(cli::formatted("/proc/%d/task/%d/stat", pid, tid).c_str(), O_RDONLY | O_CLOEXEC));
  std::array<char, 1024> buffer{};
  if (!file.is_open() || read(file.get(), buffer.data(), buffer.size() - 1) <= 0) return {};
  // The task's name, in parentheses, may hold anything. Field 3 of proc(5) follows it.
  const std::string_view line = buffer.data();
  const auto fields = cli::words_of(line.substr(line.rfind(')') + 1), " ");
  if (fields.size() < 29) return {};
  const auto number = [&](std::size_t field) -> std::uint64_t {
    return std::strtoull(fields[field - 3].c_str(), nullptr, 10);
  };
  const auto tick = one_second / static_cast<std::uint64_t>(sysconf(_SC_CLK_TCK));
  // When a process ends, each thread is sent SIGKILL before any is gone.
  constexpr std::uint64_t exiting_or_signalled = 0x404;  // The kernel's PF_EXITING and PF_SIGNALED.
  const bool is_dying =
      (number(9) & exiting_or_signalled) != 0 || (number(31) >> (SIGKILL - 1) & 1) != 0;
  return task_status{fields[0] == "Z" || fields[0] == "X", is_dying, static_cast<pid_t>(number(4)),
                     number(20), number(22) * tick};
}

bool has_ended(int pid, int tid) {
  const std::optional<task_status> task = read_status(pid, tid);
  return !task || task->is_zombie || task->is_dying;
}

// Whether the process's ids mean the same in our /proc.
bool is_visible(const format::process_record& process) {
  static const std::uint64_t ours = [] {
    struct stat link {};
    return stat("/proc/self/ns/pid", &link) == 0 ? link.st_ino : 0;
  }();
  return ours != 0 && process.pid_namespace == ours;
}

// The command that watches a program keeps `end` fresh.
bool is_watched(const format::header& header) {
  return header.state == format::run_state::running &&
         clock_now() - std::max(header.start, header.end) < 5 * one_second;
}

// Whether the clocks stand as they did at the start, which they would not on another machine.
bool has_our_clocks(const format::header& header) {
  const std::uint64_t expected = header.start_realtime + (clock_now() - header.start);
  const std::uint64_t actual = clock_now(CLOCK_REALTIME);
  return std::max(expected, actual) - std::min(expected, actual) < one_second;
}

// exit() sets `end` before other libraries' destructors run and streams are flushed, and a process
// can hang in those. It is worth asking /proc about one that still holds or waits for something.
bool is_running(const format::process_record& process, bool uses_locks,
                const format::header& header) {
  if (process.end != 0 &&
      !(uses_locks && is_visible(process) && (is_watched(header) || has_our_clocks(header)))) {
    return false;
  }
  const std::uint64_t since_boot = clock_now(CLOCK_BOOTTIME);
  const std::uint64_t now = clock_now();
  const bool has_rebooted = process.start > now || clock_now(CLOCK_REALTIME) - since_boot >
                                                       header.start_realtime + 60 * one_second;
  if (has_rebooted) return false;
  if (!is_visible(process)) return is_watched(header);
  // A first thread that has left before the others stays as a zombie. A process that started after
  // the record has only been given the same id.
  const std::optional<task_status> first = read_status(process.pid, process.pid);
  return first && (!first->is_zombie || first->threads > 1) &&
         first->start <= process.start + (since_boot - now) + one_second / 10;
}

// Marks the threads that have exited, among those that hold what another waits for. A waiter that
// is gone too shows that the whole process is ending, or has become another program.
void find_exits(observation& seen) {
  std::set<std::pair<record_id, std::uint64_t>> wanted;
  const auto can_ask = [&](const thread_state& thread) {
    return thread.tid != 0 && seen.running.contains(thread.process) &&
           is_visible(seen.processes.at(thread.process));
  };
  for (const auto& [id, thread] : seen.threads) {
    if (thread.wait) wanted.emplace(thread.process, thread.wait->address);
  }
  for (auto& [id, each] : seen.threads) {
    thread_state& thread = each;
    const bool is_wanted = std::ranges::any_of(thread.holds, [&](const format::live_hold& hold) {
      return wanted.contains({thread.process, hold.address()});
    });
    const bool is_contending = thread.wait && format::is_contention(thread.wait->kind);
    if ((is_wanted || is_contending) && can_ask(thread) &&
        has_ended(seen.processes.at(thread.process).pid, thread.tid)) {
      thread.has_exited = !thread.wait;
      thread.wait.reset();
    }
  }
}

}  // namespace

observation::observation(const profile_file& file)
    : activity(file.read_activity()), end(std::max(header.start, header.end)) {
  std::map<std::pair<std::uint64_t, int>, record_id> latest;
  for (auto& [id, process] : processes) {
    // An exec ends one record and starts another.
    const record_id earlier = std::exchange(latest[{process.pid_namespace, process.pid}], id);
    if (earlier != 0 && processes.at(earlier).end == 0) processes.at(earlier).end = process.start;
    end = std::max({end, process.start, process.end});
  }
  std::set<record_id> lock_users;
  for (const auto& [id, thread] : threads) lock_users.insert(thread.process);
  for (const auto& [identity, id] : latest) {
    if (is_running(processes.at(id), lock_users.contains(id), header)) running.insert(id);
  }
  find_exits(*this);

  for (const auto& [id, thread] : threads)
    end = std::max(end, thread.wait ? thread.wait->start : 0);
  for (std::size_t bucket = 0; bucket < header.timeline.size(); ++bucket) {
    if (header.timeline[bucket] == 0) continue;
    end = std::max(end, header.start + format::overall_time_scale::start_of(bucket));
  }
  if (!running.empty()) end = std::max(end, clock_now());
}

bool observation::is_live() const { return !running.empty() || is_watched(header); }

bool observation::has_vanished(record_id process) const {
  return !running.contains(process) && is_visible(processes.at(process));
}

std::uint64_t observation::time_waited(const thread_state& waiter) const {
  const std::uint64_t process_end = processes.at(waiter.process).end;
  const std::uint64_t until =
      process_end != 0 && !running.contains(waiter.process) ? process_end : end;
  return until - std::min(until, waiter.wait->start);
}

std::set<pid_t> own_children() {
  std::set<pid_t> children;
  if (siginfo_t any{}; waitid(P_ALL, 0, &any, WEXITED | WNOHANG | WNOWAIT) != 0) return children;
  // Not every kernel has /proc/PID/task/TID/children.
  glob_t folders{};
  // NOLINTNEXTLINE(concurrency-mt-unsafe): there is one thread.
  glob("/proc/[0-9]*", GLOB_NOSORT, nullptr, &folders);
  for (const char* folder : std::span(folders.gl_pathv, folders.gl_pathc)) {
    const pid_t pid = std::stoi(std::string(cli::file_name(folder)));
    const std::optional<task_status> task = read_status(pid, pid);
    if (task && task->parent == getpid()) children.insert(pid);
  }
  globfree(&folders);
  return children;
}

}  // namespace spinpark::profiler
