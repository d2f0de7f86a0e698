#include "permission.hpp"

#include <elf.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <sys/stat.h>

#include "../coverage.hpp"
#include "../proc.hpp"
#include "cli/failure.hpp"

namespace spinpark::profiler {
namespace {

ptrace_facts gather_facts(pid_t pid, pid_t tid) {
  ptrace_facts facts{geteuid() == 0};
  for (const std::uint64_t effective : status_numbers(getpid(), getpid(), "CapEff", 16)) {
    facts.has_capability = (effective >> CAP_SYS_PTRACE & 1) != 0;
  }
  for (const std::uint64_t user : status_numbers(pid, tid, "Uid"))
    facts.is_same_user &= user == getuid();
  // The kernel gives the files of a process that is not dumpable to root.
  struct stat file {};
  facts.is_dumpable =
      stat(task_path(pid, tid, "syscall").c_str(), &file) != 0 || file.st_uid == getuid();
  for (auto task = read_status(pid, pid); task && !facts.is_descendant;
       task = read_status(task->parent, task->parent)) {
    facts.is_descendant = task->parent == getpid();
  }
  facts.yama_scope = std::atoi(read_text("/proc/sys/kernel/yama/ptrace_scope").c_str());
  return facts;
}

// Its system calls would have other numbers, and its stack other words.
bool is_32_bit(pid_t pid, pid_t tid) {
  const cli::descriptor program(open(task_path(pid, tid, "exe").c_str(), O_RDONLY | O_CLOEXEC));
  std::array<char, EI_NIDENT> head{};
  return read(program.get(), head.data(), head.size()) > 0 && head[EI_CLASS] == ELFCLASS32;
}

}  // namespace

format::refusal explain_denial(const ptrace_facts& facts) {
  using enum format::refusal;
  if (facts.yama_scope >= 3) return yama_nobody;
  if (facts.has_capability) return security_policy;
  if (facts.is_root) return no_capability;
  if (!facts.is_same_user) return other_user;
  if (!facts.is_dumpable) return not_dumpable;
  if (facts.yama_scope == 2) return yama_administrator;
  return facts.yama_scope == 1 && !facts.is_descendant ? yama_descendants : security_policy;
}

format::refusal find_refusal(pid_t pid, pid_t tid) {
  using enum format::refusal;
  errno = 0;
  if (!proc_line(task_path(pid, tid, "syscall")).read().empty())
    return is_32_bit(pid, tid) ? other_architecture : none;
  const int error = errno;
  const format::refusal cause = error == ENOENT ? no_kernel_support
                                : error == EPERM || error == EACCES
                                    ? explain_denial(gather_facts(pid, tid))
                                    : none;
  // One that is ending has no memory, and its files go to root.
  const std::optional<task_status> task = read_status(pid, tid);
  return task && !task->is_zombie && !task->is_dying ? cause : none;
}

pid_t require_attachable(pid_t pid) {
  const std::string name = "process " + std::to_string(pid);
  const std::vector<std::uint64_t> group = status_numbers(pid, pid, "Tgid");
  if (group.empty()) {
    throw cli::failure(
        cli::exit_status::failed,
        "there is no " + name + " in /proc; one in another container has another id here, or none");
  }
  const std::optional<task_status> task = read_status(pid, pid);
  if (!task || (task->is_zombie && task->threads == 1))
    throw cli::failure(cli::exit_status::failed, name + " has ended");
  if (const format::refusal cause = find_refusal(pid, pid); cause != format::refusal::none) {
    throw cli::failure(
        cli::exit_status::failed,
        "cannot sample " + name + ": " + refusal_text(static_cast<std::uint32_t>(cause)));
  }
  return static_cast<pid_t>(group.front());
}

}  // namespace spinpark::profiler
