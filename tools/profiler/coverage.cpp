#include "coverage.hpp"

#include <algorithm>

#include "cli/printable.hpp"
#include "cli/text.hpp"

namespace spinpark::profiler {
namespace {

void note_losses(report& result, const format::losses& lost) {
  const auto note = [&](std::uint64_t count, const std::string& what) {
    if (count != 0) result.warnings.push_back(what + ": " + std::to_string(count));
  };
  constexpr std::array<const char*, format::table_count> tables{
      "process", "module",   "stack",  "name", "lock",   "waiter",
      "holder",  "timeline", "thread", "task", "remark", "lock order"};
  for (std::size_t which = 0; which < tables.size(); ++which) {
    note(lost.no_room.at(which),
         std::string("requests dropped by the full ") + tables.at(which) + " table");
  }
  note(lost.waits, "waits that are in no lock's figures (" +
                       cli::duration_text(static_cast<double>(lost.wait_time)) + " lost)");
  note(lost.merged_locks, "locks merged with others for lack of room");
  note(lost.holds, "holds not tracked, which can hide a holder or a deadlock");
  note(lost.identities, result.has_lock_order
                            ? "names, initialization sites, thread counts or lock orders forgotten"
                            : "names, initialization sites or thread counts forgotten");
  note(lost.disk_full, "records dropped because the disk was full");
}

void note_short_waits(report& result) {
  std::uint64_t count = 0;
  std::uint64_t measured = 0;
  for (const auto* list : {&result.locks, &result.events}) {
    for (const lock_report& lock : *list) {
      count += lock.waits.count;
      measured += lock.waits.measured;
    }
  }
  if (measured < count) {
    result.notes.push_back("short waits were sampled: " + std::to_string(measured) +
                           " measured waits stand for about " + std::to_string(count));
  }
}

std::string process_list(std::vector<std::string> processes) {
  constexpr std::size_t most = 3;
  const std::size_t count = processes.size();
  processes.resize(std::min(count, most));
  return (count > 1 ? "processes " : "process ") + cli::joined(processes, ", ") +
         (count > most ? " and " + std::to_string(count - most) + " more" : "");
}

}  // namespace

const char* refusal_text(std::uint32_t refusal) {
  constexpr std::array texts{
      "the cause is unknown",
      "it belongs to another user; run spinpark as that user, or with sudo",
      "it is not dumpable (it is set-uid, changed its user or entered a sandbox); run spinpark "
      "with sudo",
      "Yama lets a user trace only descendants (kernel.yama.ptrace_scope is 1); use sudo, set that "
      "to 0, or start the program with spinpark profile",
      "Yama lets only an administrator trace (kernel.yama.ptrace_scope is 2); use sudo",
      "Yama forbids all tracing until the next boot (kernel.yama.ptrace_scope is 3); start the "
      "program with spinpark profile, which still records its pthread locks",
      "spinpark lacks CAP_SYS_PTRACE, as in most containers; start the container with --cap-add "
      "SYS_PTRACE, or run spinpark as the process's own user or on the host",
      "ptrace access is denied, by a security module or because the process has capabilities that "
      "spinpark lacks; use sudo, or see the audit log",
      "this kernel has no /proc/PID/task/TID/syscall",
      "it is a 32-bit program, or one for another architecture"};
  return texts.at(refusal < texts.size() ? refusal : 0);
}

void describe_coverage(report& result, const observation& seen, const history& past) {
  const bool was_sampled = (seen.header.features & format::feature::sampling) != 0;
  const bool was_attached = (seen.header.features & format::feature::attached) != 0;
  records<process_report> processes;
  for (const auto& [id, process] : seen.processes) {
    processes[id] = {process.pid,
                     process.parent_pid,
                     cli::printable(format::text_of(process.command)),
                     seen.running.contains(id),
                     true,
                     was_sampled};
  }
  std::vector<std::string> unrecorded;
  std::map<std::uint32_t, std::vector<std::string>> unsampled;
  for (const auto& [id, remark] : past.remarks) {
    if (remark.about < format::topic::unrecorded || !processes.contains(remark.subject)) continue;
    process_report& process = processes[remark.subject];
    const bool is_unrecorded = remark.about == format::topic::unrecorded;
    (is_unrecorded ? process.is_recorded : process.is_sampled) = false;
    const std::string program(cli::file_name(cli::split(process.command, " ").front()));
    (is_unrecorded ? unrecorded : unsampled[remark.value])
        .push_back(std::to_string(process.pid) + " (" + program + ')');
  }
  for (auto& [id, process] : processes) result.processes.push_back(std::move(process));

  result.has_lock_order = (seen.header.features & format::feature::lock_order) != 0 &&
                          std::ranges::any_of(result.processes, &process_report::is_recorded);

  if (!unrecorded.empty() && !was_attached) {
    result.warnings.push_back(
        "not recorded, so only sampled from outside: " + process_list(unrecorded) +
        ". The recorder needs a dynamically linked program that keeps its environment and user");
  }
  for (const auto& [cause, refused] : unsampled) {
    result.warnings.push_back("not sampled, so only pthread and spinpark objects can be seen: " +
                              process_list(refused) + ": " + refusal_text(cause));
  }
  note_losses(result, seen.header.lost);
  note_short_waits(result);
  if (!was_sampled) {
    result.notes.emplace_back(
        "nothing was sampled from outside, so waits on other libraries' locks are not seen");
    return;
  }
  if (was_attached || std::ranges::any_of(result.locks, &lock_report::is_sampled)) {
    result.notes.emplace_back(
        "sampled entries are estimates from outside the process: they count only sleep, miss most "
        "short waits, and do not say where a lock was taken");
    if (constexpr std::uint64_t notable = 50'000'000; result.sampler_delay >= notable) {
      result.notes.push_back("spinpark itself was held up for as long as " +
                             cli::duration_text(static_cast<double>(result.sampler_delay)) +
                             ", so a sampled wait may be wrong by that much");
    }
  }
  result.notes.emplace_back(
      "not counted: I/O and sleeps, spinning in other libraries' locks, and goroutines or async "
      "tasks that wait without blocking a thread");
}

}  // namespace spinpark::profiler
