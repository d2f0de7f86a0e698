#include "wait_graph.hpp"

#include <algorithm>

namespace spinpark::profiler {
namespace {

using format::lock_mode;

// An exclusive holder cannot have company. One of the entries is then of an attempt in progress, or
// of an earlier lock at this address that was dropped while held, and there is no telling which.
bool is_contradictory(const std::vector<blocker>& holds) {
  const auto is_exclusive = [](const blocker& each) {
    return each.hold->mode() == lock_mode::exclusive;
  };
  return std::ranges::any_of(holds, is_exclusive) && holds.front().thread != holds.back().thread;
}

bool may_have_holder(const format::live_wait& wait) {
  return wait.kind <= format::lock_kind::spin_lock || wait.kind == format::lock_kind::join ||
         (wait.kind == format::lock_kind::semaphore && wait.owner != 0);
}

}  // namespace

bool excludes(lock_mode held, lock_mode wanted) {
  switch (wanted) {
    case lock_mode::exclusive: return true;
    case lock_mode::shared: return held == lock_mode::exclusive;
    case lock_mode::upgradable: return held != lock_mode::shared;
    case lock_mode::upgrade: return held == lock_mode::shared;
  }
  return false;
}

bool is_stuck(const thread_state& now, const thread_state* before) {
  // Two readings may show one sample, so the sampler must itself have seen the wait last.
  constexpr std::uint64_t shortest_sampled = 200'000'000;
  return now.wait && (now.wait->flags & format::wait_flag::timed) == 0 && before != nullptr &&
         before->wait && before->serial == now.serial && before->sequence == now.sequence &&
         now.sampled_for.value_or(shortest_sampled) >= shortest_sampled;
}

wait_graph::wait_graph(const records<thread_state>& threads) : threads_(threads) {
  for (const auto& [id, thread] : threads) {
    for (const format::live_hold& hold : thread.holds) {
      holds_[{thread.process, hold.address()}].push_back({id, &hold});
    }
  }
}

const std::vector<blocker>& wait_graph::holders_against(const thread_state& waiter) {
  static const std::vector<blocker> none;
  if (!may_have_holder(*waiter.wait)) return none;
  const lock_key lock{waiter.process, waiter.wait->address};
  const auto [place, is_new] = excluding_.try_emplace({lock, waiter.wait->mode});
  if (is_new && !is_contradictory(holds_[lock])) {
    for (const blocker& each : holds_[lock]) {
      if (excludes(each.hold->mode(), waiter.wait->mode)) place->second.push_back(each);
    }
  }
  return place->second;
}

std::vector<stuck_waits> wait_graph::deadlocks(const records<thread_state>& earlier) {
  std::set<record_id> stuck;
  std::set<record_id> exited;  // Before this reading began, so their holds in it are final.
  for (const auto& [id, thread] : threads_) {
    const thread_state* before = find(earlier, id);
    if (before == nullptr || before->serial != thread.serial) continue;
    if (before->has_exited && thread.has_exited) exited.insert(id);
    if (is_stuck(thread, before) && may_have_holder(*thread.wait)) stuck.insert(id);
  }

  std::vector<stuck_waits> found = cycles(stuck);
  std::set<const std::vector<blocker>*> examined;  // One waiter stands for all that want the same.
  for (const record_id id : stuck) {
    // A join ends with its thread, any thread may post a semaphore, and another process may have
    // taken over a robust mutex.
    const format::live_wait& wait = *threads_.at(id).wait;
    if (wait.kind > format::lock_kind::spin_lock || (wait.flags & format::wait_flag::external) != 0)
      continue;
    const std::vector<blocker>& holders = holders_against(threads_.at(id));
    if (!examined.insert(&holders).second) continue;
    const auto owner = std::ranges::find_if(
        holders, [&](const blocker& each) { return exited.contains(each.thread); });
    if (owner != holders.end()) found.push_back({{id, *owner}});
  }
  return found;
}

// A depth-first search. A thread leaves `stuck` once it is in a cycle or leads to none, and then
// leaves the lists of holders, which all waiters for a lock share: so the search takes linear time.
std::vector<stuck_waits> wait_graph::cycles(std::set<record_id> stuck) {
  std::map<lock_key, record_id> first_writers;
  for (const record_id id : stuck) {
    const thread_state& thread = threads_.at(id);
    if (thread.wait->mode != lock_mode::exclusive && thread.wait->mode != lock_mode::upgrade)
      continue;
    record_id& first = first_writers[{thread.process, thread.wait->address}];
    if (first == 0 || thread.wait->start < threads_.at(first).wait->start) first = id;
  }

  std::map<const std::vector<blocker>*, std::size_t> passed;
  const auto next_cause = [&](const thread_state& thread) -> blocker {
    const std::vector<blocker>& holders = holders_against(thread);
    std::size_t& at = passed[&holders];
    while (at < holders.size() && !stuck.contains(holders[at].thread)) ++at;
    if (at < holders.size()) return holders[at];
    const record_id writer = first_writers[{thread.process, thread.wait->address}];
    const bool is_behind = (thread.wait->flags & format::wait_flag::behind_writers) != 0 &&
                           stuck.contains(writer) &&
                           threads_.at(writer).wait->start < thread.wait->start;
    return {is_behind ? writer : 0};
  };

  std::vector<stuck_waits> found;
  stuck_waits path;
  std::map<record_id, std::size_t> depths;  // Of every thread that has been on the path.
  while (!stuck.empty()) {
    if (path.empty()) path.push_back({*stuck.begin(), {}});
    depths[path.back().waiter] = path.size() - 1;
    const blocker cause = path.back().cause = next_cause(threads_.at(path.back().waiter));
    if (cause.thread != 0 && !depths.contains(cause.thread)) {
      path.push_back({cause.thread, {}});
      continue;
    }
    const std::size_t kept = cause.thread != 0 ? depths[cause.thread] : path.size() - 1;
    const stuck_waits done(path.begin() + static_cast<std::ptrdiff_t>(kept), path.end());
    if (cause.thread != 0) found.push_back(done);
    for (const wait_edge& edge : done) stuck.erase(edge.waiter);
    path.resize(kept);
  }
  return found;
}

}  // namespace spinpark::profiler
