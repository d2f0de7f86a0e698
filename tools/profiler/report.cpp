#include "report.hpp"

#include <sys/wait.h>
#include <algorithm>
#include <chrono>
#include <thread>

#include "cli/child.hpp"
#include "cli/printable.hpp"
#include "cli/text.hpp"
#include "namer.hpp"

namespace spinpark::profiler {
namespace {

using format::wait_scale;

// The middle of the bar that holds the wait of that rank.
std::uint64_t percentile(const lock_report& lock, double fraction) {
  double total = 0;
  for (const histogram_bar& bar : lock.histogram) total += static_cast<double>(bar.count);
  if (total * (1 - fraction) < 1) return lock.waits.longest;  // Which is known exactly.
  double seen = 0;
  for (const histogram_bar& bar : lock.histogram) {
    seen += static_cast<double>(bar.count);
    if (seen >= total * fraction) return std::min((bar.from + bar.below) / 2, lock.waits.longest);
  }
  return 0;
}

// Columns as wide as the scale's bucket at the end of the run, in which the earlier buckets nest.
template <class Scale>
timeline even_columns(const std::array<std::uint64_t, Scale::size>& buckets,
                      std::uint64_t duration) {
  const std::size_t last = Scale::bucket_of(duration);
  timeline line{Scale::start_of(last + 1) - Scale::start_of(last), {}};
  line.time.resize(Scale::start_of(last) / line.step + 1);
  for (std::size_t bucket = 0; bucket < buckets.size(); ++bucket) {
    line.time[Scale::start_of(std::min(bucket, last)) / line.step] += buckets[bucket];
  }
  return line;
}

void add_span(timeline& line, std::uint64_t from, std::uint64_t until) {
  for (std::size_t column = 0; column < line.time.size(); ++column) {
    const std::uint64_t start = std::max(from, column * line.step);
    line.time[column] += std::max(start, std::min(until, (column + 1) * line.step)) - start;
  }
}

// Adds up equal stacks, and ranks them.
void rank(std::vector<stack_cost>& costs) {
  std::map<std::pair<call_stack, bool>, std::size_t> positions;
  std::vector<stack_cost> sums;
  for (const stack_cost& cost : costs) {
    const auto [place, is_new] = positions.try_emplace({cost.stack, cost.is_release}, sums.size());
    if (is_new) sums.push_back({cost.stack, 0, 0, cost.is_release});
    sums[place->second].count += cost.count;
    sums[place->second].time += cost.time;
  }
  std::erase_if(sums, [](const stack_cost& cost) { return cost.count == 0 && cost.time == 0; });
  std::ranges::stable_sort(sums, std::greater{}, &stack_cost::time);
  costs = std::move(sums);
}

void describe_wait(party& who, const thread_state& thread, const observation& seen, namer& names) {
  who.thread = thread_name(thread);
  who.waits_for = names.lock_name(*thread.wait);
  who.waits_at = names.stack(thread.wait->stack);
  who.waited = seen.time_waited(thread);
}

// `wait` is another thread's, for the lock that this one holds.
party describe_hold(const blocker& cause, const format::live_wait& wait, const observation& seen,
                    namer& names) {
  party who{thread_name(seen.threads.at(cause.thread))};
  if (cause.hold != nullptr) {
    who.holds = names.lock_name(wait);
    who.taken_at = names.stack(cause.hold->stack());
  }
  return who;
}

deadlock describe(const stuck_waits& waits, const observation& seen, namer& names) {
  const thread_state& first = seen.threads.at(waits.front().waiter);
  deadlock found{waits.size() > 1 ? deadlock_kind::cycle : deadlock_kind::self,
                 seen.processes.at(first.process).pid,
                 {}};
  const wait_edge* previous = &waits.back();
  for (const wait_edge& edge : waits) {
    const format::live_wait& wait = *seen.threads.at(previous->waiter).wait;
    found.parties.push_back(describe_hold(previous->cause, wait, seen, names));
    if (previous->cause.thread != edge.waiter) {
      found.kind = deadlock_kind::exited_owner;
      found.parties.emplace_back();
    }
    describe_wait(found.parties.back(), seen.threads.at(edge.waiter), seen, names);
    previous = &edge;
  }
  return found;
}

std::string outcome_of(const observation& seen) {
  const int status = seen.header.status;
  switch (seen.header.state) {
    case format::run_state::exited: return cli::describe_ending(W_EXITCODE(status & 0xff, 0));
    case format::run_state::signalled: return cli::describe_ending(status & 0x7f);
    default: return seen.is_live() ? "is still running" : "was last seen running";
  }
}

void note_losses(report& result, const format::losses& lost) {
  const auto note = [&](std::uint64_t count, const std::string& what) {
    if (count != 0) result.warnings.push_back(what + ": " + std::to_string(count));
  };
  constexpr std::array<const char*, format::table_count> tables{
      "process", "module", "stack", "name", "lock", "waiter", "holder", "timeline", "thread"};
  for (std::size_t which = 0; which < tables.size(); ++which) {
    note(lost.no_room.at(which),
         std::string("requests dropped by the full ") + tables.at(which) + " table");
  }
  note(lost.waits, "waits that are in no lock's figures (" +
                       cli::duration_text(static_cast<double>(lost.wait_time)) + " lost)");
  note(lost.merged_locks, "locks merged with others for lack of room");
  note(lost.holds, "holds not tracked, which can hide a holder or a deadlock");
  note(lost.identities, "names, initialization sites or thread counts forgotten");
  note(lost.disk_full, "records dropped because the disk was full");

  std::uint64_t count = 0;
  std::uint64_t measured = 0;
  for (const auto* list : {&result.locks, &result.conditions}) {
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

class report_builder {
 public:
  report_builder(const observation& seen, history past, symbolizer& symbols)
      : seen_(seen), past_(std::move(past)), names_(past_, symbols), graph_(seen.threads) {}

  report build(const records<thread_state>& earlier) && {
    add_overview();
    for (const auto& [id, lock] : past_.locks) add_lock(id, lock);
    add_stacks();
    std::set<record_id> deadlocked;
    for (const stuck_waits& waits : graph_.deadlocks(earlier)) {
      result_.deadlocks.push_back(describe(waits, seen_, names_));
      for (const wait_edge& edge : waits) deadlocked.insert(edge.waiter);
    }
    for (const auto& [id, thread] : seen_.threads) {
      if (!thread.wait) continue;
      pending_wait wait = describe_pending(thread);
      count_pending(*thread.wait, wait);
      if (!deadlocked.contains(id)) result_.pending.push_back(std::move(wait));
    }
    for (auto& [id, lock] : locks_) finish_lock(past_.locks.at(id), std::move(lock));

    const auto time_of = [](const lock_report& lock) { return lock.waits.time; };
    std::ranges::stable_sort(result_.locks, std::greater{}, time_of);
    std::ranges::stable_sort(result_.conditions, std::greater{}, time_of);
    std::ranges::stable_sort(result_.pending, std::greater{},
                             [](const pending_wait& wait) { return wait.waiter.waited; });
    note_losses(result_, seen_.header.lost);
    return std::move(result_);
  }

 private:
  void add_overview() {
    const format::header& header = seen_.header;
    result_.command = cli::printable(format::text_of(header.command));
    result_.outcome = outcome_of(seen_);
    result_.is_running = seen_.is_live();
    result_.has_exited = header.state == format::run_state::exited && seen_.running.empty();
    result_.start_realtime = header.start_realtime;
    result_.duration = seen_.end - header.start;
    result_.over_time = even_columns<format::overall_time_scale>(header.timeline, result_.duration);
    result_.time_lost = header.lost.wait_time;
    for (const auto& [id, process] : seen_.processes) {
      result_.processes.push_back({process.pid, process.parent_pid,
                                   cli::printable(format::text_of(process.command)),
                                   seen_.running.contains(id)});
    }
  }

  void add_lock(record_id id, const format::lock_record& record) {
    lock_report& lock = locks_[id];
    lock.id = id;
    lock.kind = kind_name(record.kind);
    if (const auto* process = find(seen_.processes, record.process)) lock.pid = process->pid;
    lock.address = record.address;
    lock.is_merged = (record.flags & format::lock_flag::merged) != 0;
    lock.threads = record.threads;
    lock.waits = record.waits;
    uncharged_[id] = record.waits.time;
    if (const auto* line = find(past_.timelines, record.timeline)) {
      lock.over_time = even_columns<format::lock_time_scale>(line->time, result_.duration);
    }
  }

  void add_stacks() {
    for (const auto& [id, waiter] : past_.waiters) {
      if (!locks_.contains(waiter.lock)) continue;
      locks_[waiter.lock].waiters.push_back(
          {names_.stack(waiter.stack), waiter.waits.count, waiter.waits.time});
    }
    for (const auto& [id, holder] : past_.holders) {
      if (!locks_.contains(holder.lock)) continue;
      stack_cost& cost = locks_[holder.lock].holders.emplace_back(names_.holder_stack(holder));
      cost.count = holder.count;
      cost.time = holder.time;
      uncharged_[holder.lock] -= holder.time;
    }
  }

  pending_wait describe_pending(const thread_state& thread) {
    pending_wait wait{seen_.processes.at(thread.process).pid,
                      format::is_contention(thread.wait->kind),
                      (thread.wait->flags & format::wait_flag::timed) != 0,
                      {},
                      {}};
    describe_wait(wait.waiter, thread, seen_, names_);
    const std::vector<blocker>& holders = graph_.holders_against(thread);
    if (!holders.empty()) wait.holder = describe_hold(holders.front(), *thread.wait, seen_, names_);
    return wait;
  }

  // A hung program has lost nearly all its time in waits that have not ended.
  void count_pending(const format::live_wait& live, const pending_wait& wait) {
    const std::uint64_t time = wait.waiter.waited;
    const std::uint64_t from = live.start - std::min(live.start, seen_.header.start);
    if (wait.is_contention) add_span(result_.over_time, from, from + time);
    if (!locks_.contains(live.lock)) return;
    lock_report& lock = locks_[live.lock];
    ++lock.unfinished;
    ++lock.waits.count;
    ++lock.waits.measured;
    lock.waits.time += time;
    lock.waits.longest = std::max(lock.waits.longest, time);
    if (live.kind != format::lock_kind::spin_lock) {
      ++lock.waits.parked;
      lock.waits.parked_time += time;
    }
    ++past_.locks.at(live.lock).histogram.at(wait_scale::bucket_of(time));
    lock.waiters.push_back({wait.waiter.waits_at, 1, time});
    if (lock.over_time.time.empty()) {
      lock.over_time = even_columns<format::lock_time_scale>({}, result_.duration);
    }
    add_span(lock.over_time, from, from + time);

    // Earlier holders may have been charged with part of this wait, leaving the balance negative.
    std::uint64_t& uncharged = uncharged_[live.lock];
    uncharged += time;
    if (wait.holder.holds.empty() || static_cast<std::int64_t>(uncharged) <= 0) return;
    const std::uint64_t charge = std::min(time, uncharged);
    lock.holders.push_back({wait.holder.taken_at, lock.unfinished == 1 ? 1U : 0U, charge});
    uncharged -= charge;
  }

  void finish_lock(const format::lock_record& record, lock_report lock) {
    if (lock.waits.count == 0) return;
    lock.name = names_.lock_name(record);
    for (std::size_t bucket = 0; bucket < wait_scale::size; ++bucket) {
      if (record.histogram.at(bucket) == 0) continue;
      lock.histogram.push_back({wait_scale::start_of(bucket), wait_scale::start_of(bucket + 1),
                                record.histogram.at(bucket)});
    }
    lock.p50 = percentile(lock, 0.5);
    lock.p99 = percentile(lock, 0.99);
    lock.waits.parked = std::min(lock.waits.parked, lock.waits.count);
    rank(lock.waiters);
    rank(lock.holders);
    const bool is_contention = format::is_contention(record.kind);
    if (is_contention) result_.time_lost += lock.waits.time;
    (is_contention ? result_.locks : result_.conditions).push_back(std::move(lock));
  }

  const observation& seen_;
  history past_;
  namer names_;
  wait_graph graph_;
  records<lock_report> locks_;
  records<std::uint64_t> uncharged_;  // A lock's waiting less what its holders account for.
  report result_;
};

}  // namespace

report make_report(const profile_file& file, symbolizer& names) {
  const observation first(file);
  std::optional<observation> second;
  if (!first.running.empty() && !wait_graph(first.threads).deadlocks(first.threads).empty()) {
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
    second.emplace(file);
  }
  report result =
      report_builder(second ? *second : first, file.read_history(), names).build(first.threads);
  result.warnings.insert(result.warnings.end(), names.warnings().begin(), names.warnings().end());
  return result;
}

deadlock describe_deadlock(const stuck_waits& waits, const observation& seen, const history& past,
                           symbolizer& names) {
  namer naming(past, names);
  return describe(waits, seen, naming);
}

}  // namespace spinpark::profiler
