#include "observation.hpp"

#include <utility>

#include "cli/printable.hpp"
#include "proc.hpp"

namespace spinpark::profiler {
namespace {

constexpr std::uint64_t one_second = 1'000'000'000;

bool has_ended(int pid, int tid) {
  const std::optional<task_status> task = read_status(pid, tid);
  return !task || task->is_zombie || task->is_dying;
}

bool is_in_our_namespace(const format::process_record& process) {
  static const std::uint64_t ours = pid_namespace_of(getpid());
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
  if (header.state >= format::run_state::detached) return false;  // Nothing more will be learnt.
  if (process.end != 0 && !(uses_locks && is_in_our_namespace(process) &&
                            (is_watched(header) || has_our_clocks(header)))) {
    return false;
  }
  const std::uint64_t since_boot = clock_now(CLOCK_BOOTTIME);
  const std::uint64_t now = clock_now();
  const bool has_rebooted = process.start > now || clock_now(CLOCK_REALTIME) - since_boot >
                                                       header.start_realtime + 60 * one_second;
  if (has_rebooted) return false;
  if (!is_in_our_namespace(process)) return is_watched(header);
  // A first thread that has left before the others stays as a zombie. A process that started after
  // the record has only been given the same id.
  const std::optional<task_status> first = read_status(process.pid, process.pid);
  return first && (!first->is_zombie || first->threads > 1) &&
         first->start <= process.start + (since_boot - now) + one_second / 10;
}

// Gives the threads their names, and the waits that were sampled. A lock that names its owner, or a
// semaphore its last taker, gives that thread a hold, taken at an unknown place.
void merge_tasks(observation& seen) {
  constexpr record_id first_task = 1 << 24;  // Above every id in the file.
  constexpr record_id first_lost_owner = 2 * first_task;
  std::map<std::pair<record_id, int>, record_id> ids;
  for (const auto& [id, task] : seen.tasks) ids[{task.process, task.tid}] = first_task + id;
  for (const auto& [id, thread] : seen.threads) ids[{thread.process, thread.tid}] = id;
  const auto thread_of = [&](record_id process, int tid, record_id if_new) -> thread_state& {
    const record_id id = ids.try_emplace({process, tid}, if_new).first->second;
    return seen.threads.try_emplace(id, thread_state{process, tid}).first->second;
  };

  for (const auto& [id, task] : seen.tasks) {
    const bool is_stale = seen.running.contains(task.process) && !is_watched(seen.header);
    if (task.sequence % 2 == 0 || is_stale) continue;
    thread_state& waiter = thread_of(task.process, task.tid, 0);
    if (waiter.wait) continue;
    waiter.wait = task.wait;
    waiter.sequence = std::uint64_t{task.sequence} << 32 | std::uint64_t{1} << 31;
    waiter.sampled_for = task.last_seen - std::min(task.last_seen, task.wait.start);
  }
  for (const auto& [id, waiter] : seen.threads) {
    if (!waiter.wait || waiter.wait->owner == 0) continue;
    const format::live_wait& wait = *waiter.wait;
    thread_state& owner = thread_of(waiter.process, wait.owner, first_lost_owner + id);
    owner.has_exited |= (wait.flags & format::wait_flag::owner_gone) != 0;
    if (std::ranges::count(owner.holds, wait.address, &format::live_hold::address) == 0) {
      owner.holds.push_back({wait.address, 0, {}});
    }
  }
  for (const auto& [id, task] : seen.tasks) {
    const auto thread = seen.threads.find(ids[{task.process, task.tid}]);
    if (thread != seen.threads.end())
      thread->second.name = cli::printable(format::text_of(task.name));
  }
}

// Marks the threads that have exited, among those that hold what another waits for. A waiter that
// is gone too shows that the whole process is ending, or has become another program.
void find_exits(observation& seen) {
  std::set<std::pair<record_id, std::uint64_t>> wanted;
  const auto can_ask = [&](const thread_state& thread) {
    return thread.tid != 0 && seen.running.contains(thread.process) &&
           is_in_our_namespace(seen.processes.at(thread.process));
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
    if ((is_wanted || is_contending) && can_ask(thread) && !thread.sampled_for &&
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
    // Children in unknown namespaces may all have one pid.
    const bool is_apart = process.pid_namespace == 0 && process.forked_from != 0;
    const record_id earlier =
        std::exchange(latest[{is_apart ? id : process.pid_namespace, process.pid}], id);
    if (earlier != 0 && processes.at(earlier).end == 0) processes.at(earlier).end = process.start;
    end = std::max({end, process.start, process.end});
  }
  std::set<record_id> lock_users;
  for (const auto& [id, thread] : threads) lock_users.insert(thread.process);
  for (const auto& [identity, id] : latest) {
    if (is_running(processes.at(id), lock_users.contains(id), header)) running.insert(id);
  }
  merge_tasks(*this);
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

bool observation::has_finished(record_id process) const {
  return header.state == format::run_state::exited && processes.at(process).pid == header.pid;
}

bool observation::is_visible(record_id process) const {
  return is_in_our_namespace(processes.at(process));
}

bool observation::has_vanished(record_id process) const {
  return !running.contains(process) && is_in_our_namespace(processes.at(process));
}

std::uint64_t observation::time_waited(const thread_state& waiter) const {
  if (waiter.sampled_for) return *waiter.sampled_for;
  const std::uint64_t process_end = processes.at(waiter.process).end;
  const std::uint64_t until =
      process_end != 0 && !running.contains(waiter.process) ? process_end : end;
  return until - std::min(until, waiter.wait->start);
}

}  // namespace spinpark::profiler
