#include "hangs.hpp"

#include <algorithm>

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
                    {}};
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
    if (is_known && free_threads[process].empty()) found.push_back(std::move(waits));
  }
  return found;
}

bool is_deadlock(const stuck_waits& standstill, const observation& seen, namer& names) {
  constexpr std::uint64_t shortest = 500'000'000;  // A new thread takes a moment to be noticed.
  const auto has_lasted = [&](const wait_edge& edge) {
    return seen.time_waited(seen.threads.at(edge.waiter)) > shortest;
  };
  return std::ranges::all_of(standstill, has_lasted) &&
         std::ranges::any_of(standstill, [&](const wait_edge& edge) {
           return is_for_lock(*seen.threads.at(edge.waiter).wait, names);
         });
}

deadlock describe_deadlock(const stuck_waits& waits, const observation& seen, namer& names) {
  const thread_state& first = seen.threads.at(waits.front().waiter);
  deadlock found{waits.size() > 1 ? deadlock_kind::cycle : deadlock_kind::self,
                 seen.processes.at(first.process).pid,
                 {}};
  const wait_edge* previous = &waits.back();
  for (const wait_edge& edge : waits) {
    if (previous->cause.thread != 0) {
      const format::live_wait& wait = *seen.threads.at(previous->waiter).wait;
      found.parties.push_back(describe_hold(previous->cause, wait, seen, names));
    }
    if (previous->cause.thread != edge.waiter) {
      found.kind =
          previous->cause.thread != 0 ? deadlock_kind::exited_owner : deadlock_kind::all_blocked;
      found.parties.emplace_back();
    }
    describe_wait(found.parties.back(), seen.threads.at(edge.waiter), seen, names);
    previous = &edge;
  }
  return found;
}

}  // namespace spinpark::profiler
