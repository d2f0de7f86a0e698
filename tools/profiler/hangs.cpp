#include "hangs.hpp"

#include <algorithm>
#include <cinttypes>

#include "cli/text.hpp"
#include "wait_meaning.hpp"

namespace spinpark::profiler {
namespace {

void describe_wait(party& who, const thread_state& thread, const observation& seen, namer& names) {
  who.thread = thread_name(thread);
  who.thread_name = thread.name;
  who.waits_for = names.lock_name(*thread.wait);
  who.waits_at = names.stack(thread.wait->stack);
  who.waited = seen.time_waited(thread);
}

// `wait` is another thread's, for the lock that this one holds.
party describe_hold(const blocker& cause, const format::live_wait& wait, const observation& seen,
                    namer& names) {
  const thread_state& holder = seen.threads.at(cause.thread);
  party who{thread_name(holder), holder.name};
  if (cause.hold != nullptr && wait.kind != format::lock_kind::join) {
    who.holds = names.lock_name(wait);
    who.taken_at = names.stack(*cause.hold);
  }
  return who;
}

bool is_for_lock(const format::live_wait& wait, namer& names) {
  if (wait.kind != format::lock_kind::futex) return wait.kind <= format::lock_kind::spin_lock;
  return meaning_of(names.stack(wait.stack)).purpose == wait_purpose::lock;
}

}  // namespace

pending_wait describe_pending(const thread_state& thread, const observation& seen,
                              wait_graph& graph, namer& names) {
  const format::live_wait& live = *thread.wait;
  pending_wait wait{seen.processes.at(thread.process).pid,
                    format::is_contention(live.kind) || is_for_lock(live, names),
                    (live.flags & format::wait_flag::timed) != 0,
                    {},
                    {},
                    live.lock};
  describe_wait(wait.waiter, thread, seen, names);
  const std::vector<blocker>& holders = graph.holders_against(thread);
  if (holders.empty() || live.kind == format::lock_kind::join) return wait;
  wait.holder = describe_hold(holders.front(), live, seen, names);
  const thread_state& holder = seen.threads.at(holders.front().thread);
  if (holder.wait) describe_wait(wait.holder, holder, seen, names);
  return wait;
}

std::vector<stuck_waits> find_standstills(const observation& seen,
                                          const records<thread_state>& earlier) {
  std::map<record_id, std::set<int>> free_threads;
  for (const auto& [id, task] : seen.tasks) free_threads[task.process].insert(task.tid);
  std::map<record_id, stuck_waits> stuck;
  for (const auto& [id, thread] : seen.threads) {
    if (is_stuck(thread, find(earlier, id)) &&
        (thread.wait->flags & format::wait_flag::external) == 0 &&
        free_threads[thread.process].erase(thread.tid) != 0) {
      stuck[thread.process].push_back({id, {}});
    }
  }
  std::vector<stuck_waits> found;
  for (auto& [process, waits] : stuck) {
    // Once nobody samples a process, its list of threads goes out of date.
    const bool is_known =
        !seen.running.contains(process) || seen.header.state == format::run_state::running;
    if (is_known && !seen.has_finished(process) && free_threads[process].empty())
      found.push_back(std::move(waits));
  }
  return found;
}

bool is_deadlock(const stuck_waits& standstill, const observation& seen, namer& names) {
  // Python's locks look like its events, joins and queues, which are made of them.
  std::set<std::uint64_t> python_locks;
  for (const wait_edge& edge : standstill) {
    const format::live_wait& wait = *seen.threads.at(edge.waiter).wait;
    if (is_for_lock(wait, names)) return true;
    if (is_in_python_lock(names.stack(wait.stack))) python_locks.insert(wait.address);
  }
  return python_locks.size() > 1;
}

bool have_lasted(const stuck_waits& waits, const observation& seen) {
  constexpr std::uint64_t patience = 750'000'000;
  return std::ranges::all_of(waits, [&](const wait_edge& edge) {
    return seen.time_waited(seen.threads.at(edge.waiter)) > patience;
  });
}

bool is_certain(const stuck_waits& waits, const observation& seen) {
  return std::ranges::all_of(waits, [&](const wait_edge& edge) {
    return edge.cause.thread != 0 &&
           seen.threads.at(edge.waiter).wait->kind != format::lock_kind::semaphore;
  });
}

deadlock describe_deadlock(const stuck_waits& waits, const observation& seen, namer& names) {
  const thread_state& first = seen.threads.at(waits.front().waiter);
  deadlock found{waits.size() > 1 ? deadlock_kind::cycle : deadlock_kind::self,
                 seen.processes.at(first.process).pid,
                 is_certain(waits, seen),
                 {}};
  // Locks that were made at one site have one name.
  std::map<std::string, std::set<std::uint64_t>> addresses;
  for (const wait_edge& edge : waits) {
    const format::live_wait& wait = *seen.threads.at(edge.waiter).wait;
    addresses[names.lock_name(wait)].insert(wait.address);
  }
  const auto tell_apart = [&](std::string& name, const format::live_wait& wait) {
    if (addresses[name].size() > 1) name += cli::formatted(" at 0x%" PRIx64, wait.address);
  };
  const wait_edge* previous = &waits.back();
  for (const wait_edge& edge : waits) {
    if (previous->cause.thread != 0) {
      const format::live_wait& wait = *seen.threads.at(previous->waiter).wait;
      found.parties.push_back(describe_hold(previous->cause, wait, seen, names));
      tell_apart(found.parties.back().holds, wait);
    }
    if (previous->cause.thread != edge.waiter) {
      found.kind =
          previous->cause.thread != 0 ? deadlock_kind::exited_owner : deadlock_kind::all_blocked;
      found.parties.emplace_back();
    }
    describe_wait(found.parties.back(), seen.threads.at(edge.waiter), seen, names);
    tell_apart(found.parties.back().waits_for, *seen.threads.at(edge.waiter).wait);
    previous = &edge;
  }
  return found;
}

}  // namespace spinpark::profiler
