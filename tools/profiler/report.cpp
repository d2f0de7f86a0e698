#include "report.hpp"

#include <sys/wait.h>
#include <algorithm>
#include <chrono>
#include <thread>

#include "cli/child.hpp"
#include "cli/printable.hpp"
#include "cli/text.hpp"
#include "coverage.hpp"
#include "groups.hpp"
#include "hangs.hpp"
#include "lock_order.hpp"
#include "wait_meaning.hpp"

namespace spinpark::profiler {
namespace {

using format::wait_scale;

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

std::string outcome_of(const observation& seen) {
  const int status = seen.header.status;
  switch (seen.header.state) {
    case format::run_state::exited: return cli::describe_ending(W_EXITCODE(status & 0xff, 0));
    case format::run_state::signalled: return cli::describe_ending(status & 0x7f);
    case format::run_state::detached: return "was left running";
    case format::run_state::vanished: return "ended";
    default: return seen.is_live() ? "is still running" : "was last seen running";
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
    for (const auto& [id, remark] : past_.remarks) add_remark(remark);
    add_hangs(earlier);
    for (auto& [id, lock] : locks_) finish_lock(past_.locks.at(id), std::move(lock));
    excuse_idle_waits();
    add_groups();
    find_inversions(result_, past_, seen_, names_);
    describe_coverage(result_, seen_, past_);
    return std::move(result_);
  }

 private:
  void add_overview() {
    const format::header& header = seen_.header;
    result_.command = cli::printable(format::text_of(header.command));
    result_.outcome = outcome_of(seen_);
    result_.is_running = seen_.is_live();
    result_.has_exited = (header.state == format::run_state::exited ||
                          header.state == format::run_state::vanished) &&
                         seen_.running.empty();
    result_.start_realtime = header.start_realtime;
    result_.duration = seen_.end - header.start;
    result_.over_time = even_columns<format::overall_time_scale>(header.timeline, result_.duration);
    result_.time_lost = header.lost.wait_time;
    result_.order_count = past_.orders.size();
    result_.sampler_delay = std::uint64_t{header.sampler_delay_us} * 1000;
  }

  void add_lock(record_id id, const format::lock_record& record) {
    lock_report& lock = locks_[id];
    lock.id = id;
    if (const auto* process = find(seen_.processes, record.process)) lock.pid = process->pid;
    lock.address = record.address;
    lock.is_merged = (record.flags & format::lock_flag::merged) != 0;
    lock.is_sampled = (record.flags & format::lock_flag::sampled) != 0;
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
      if (holder.held == 0) continue;
      hold_totals& holds = locks_[holder.lock].holds;
      holds = {holds.count + holder.count, holds.time + holder.held,
               std::max(holds.longest, holder.longest_hold)};
    }
  }

  void add_remark(const format::remark_record& remark) {
    using format::topic;
    if (!locks_.contains(remark.subject)) return;
    lock_report& lock = locks_[remark.subject];
    switch (remark.about) {
      case topic::waiter_name: lock.waiter_threads[names_.text(remark.value)] += remark.time; break;
      case topic::holder_name: lock.holder_threads[names_.text(remark.value)] += remark.time; break;
      case topic::holder_activity:
        lock.holder_activities[activity_name(remark.value)] += remark.time;
        break;
      case topic::holder_waits_for:
        if (const format::lock_record* other = find(past_.locks, remark.value)) {
          lock.holder_waits_for[names_.identify(*other).name] += remark.time;
        }
        break;
      case topic::crowd:
        crowds_[remark.subject].any += remark.time;
        if (remark.value == lock.threads) crowds_[remark.subject].all += remark.time;
        break;
      case topic::saved_name: lock.saved_name = names_.text(remark.value); break;
      case topic::saved_site: lock.saved_site = names_.text(remark.value); break;
      default: break;
    }
  }

  void add_hangs(const records<thread_state>& earlier) {
    std::set<record_id> deadlocked;
    const auto add = [&](const stuck_waits& waits) {
      if (!have_lasted(waits, seen_)) return;
      result_.deadlocks.push_back(describe_deadlock(waits, seen_, names_));
      for (const wait_edge& edge : waits) {
        deadlocked.insert(edge.waiter);
        deadlocked_locks_.insert(seen_.threads.at(edge.waiter).wait->lock);
      }
    };
    for (const stuck_waits& waits : graph_.deadlocks(earlier)) add(waits);
    for (const stuck_waits& waits : find_standstills(seen_, earlier)) {
      const auto is_told = [&](const wait_edge& edge) { return deadlocked.contains(edge.waiter); };
      if (std::ranges::none_of(waits, is_told) && is_deadlock(waits, seen_, names_)) add(waits);
    }
    for (const auto& [id, thread] : seen_.threads) {
      if (!thread.wait) continue;
      pending_wait wait = describe_pending(thread, seen_, graph_, names_);
      // The last sample is from before the exit, and most waits end in between.
      const bool is_over =
          thread.sampled_for && seen_.has_finished(thread.process) && !deadlocked.contains(id);
      count_pending(*thread.wait, wait, is_over);
      if (!is_over && !deadlocked.contains(id)) result_.pending.push_back(std::move(wait));
    }
    std::ranges::stable_sort(result_.pending, std::greater{},
                             [](const pending_wait& wait) { return wait.waiter.waited; });
  }

  // A hung program has lost nearly all its time in waits that have not ended.
  void count_pending(const format::live_wait& live, const pending_wait& wait, bool is_over) {
    const std::uint64_t time = wait.waiter.waited;
    const std::uint64_t from = live.start - std::min(live.start, seen_.header.start);
    if (wait.is_contention) add_span(result_.over_time, from, from + time);
    if (!locks_.contains(live.lock)) return;
    lock_report& lock = locks_[live.lock];
    if (!is_over) ++lock.unfinished;
    lock.waits.longest = std::max(lock.waits.longest, time);
    ++past_.locks.at(live.lock).histogram.at(wait_scale::bucket_of(time));
    if (lock.is_sampled) return;  // The sampler adds the rest as it goes.
    ++lock.waits.count;
    ++lock.waits.measured;
    lock.waits.time += time;
    if (live.kind != format::lock_kind::spin_lock) {
      ++lock.waits.parked;
      lock.waits.parked_time += time;
    }
    lock.waiters.push_back({wait.waiter.waits_at, 1, time});
    if (lock.over_time.time.empty()) {
      lock.over_time = even_columns<format::lock_time_scale>({}, result_.duration);
    }
    add_span(lock.over_time, from, from + time);

    // Earlier holders may have been charged with part of this wait, leaving the balance negative.
    std::uint64_t& uncharged = uncharged_[live.lock];
    uncharged += time;
    if (wait.holder.taken_at.empty() || static_cast<std::int64_t>(uncharged) <= 0) return;
    const std::uint64_t charge = std::min(time, uncharged);
    lock.holders.push_back({wait.holder.taken_at, lock.unfinished == 1 ? 1U : 0U, charge});
    uncharged -= charge;
  }

  void finish_lock(const format::lock_record& record, lock_report lock) {
    if (lock.waits.count == 0) return;
    static_cast<lock_identity&>(lock) = names_.identify(record);
    for (std::size_t bucket = 0; bucket < wait_scale::size; ++bucket) {
      if (record.histogram.at(bucket) == 0) continue;
      lock.histogram.push_back({wait_scale::start_of(bucket), wait_scale::start_of(bucket + 1),
                                record.histogram.at(bucket)});
    }
    summarize(lock);
    const bool may_be_idle = (seen_.header.features & format::feature::sampling) != 0 &&
                             !deadlocked_locks_.contains(lock.id);
    judge(lock, record, may_be_idle ? std::optional(crowds_[lock.id]) : std::nullopt);
    if (lock.is_contention ? lock.is_sampled || !format::is_contention(record.kind)
                           : format::is_contention(record.kind)) {
      has_recorders_timeline_ = false;
    }
    (lock.is_contention ? result_.locks : result_.events).push_back(std::move(lock));
  }

  void excuse_idle_waits() {
    std::set<record_id> idle;
    for (const lock_report& event : result_.events) idle.insert(event.id);
    for (pending_wait& wait : result_.pending) wait.is_contention &= !idle.contains(wait.lock);
  }

  void add_groups() {
    merge_per_thread_futexes(result_.locks);
    rank_locks(result_.locks);
    rank_locks(result_.events);
    drop_chance_samples(result_.locks);
    result_.event_groups = groups_of(result_.events);
    result_.lock_groups = groups_of(result_.locks);
    for (const lock_report& group : result_.lock_groups) {
      result_.time_lost += group.waits.time;
      if (!result_.deadlocks.empty() || !is_parking_place(group, result_.duration)) continue;
      result_.time_probably_idle += group.waits.time;
      for (const std::size_t member : group.members) {
        result_.locks[member].is_guess = result_.locks[member].is_probably_idle = true;
      }
    }
    if (result_.time_probably_idle != 0) {
      rank_locks(result_.locks);
      result_.lock_groups = groups_of(result_.locks);
    }
    if (has_recorders_timeline_) return;
    result_.over_time = {};
    for (const lock_report& lock : result_.locks) add_timeline(result_.over_time, lock.over_time);
  }

  const observation& seen_;
  history past_;
  namer names_;
  wait_graph graph_;
  records<lock_report> locks_;
  records<std::uint64_t> uncharged_;  // A lock's waiting less what its holders account for.
  records<crowding> crowds_;
  std::set<record_id> deadlocked_locks_;
  bool has_recorders_timeline_ =
      true;  // It is finer, but fits only what the recorder calls contention.
  report result_;
};

}  // namespace

report make_report(const profile_file& file, symbolizer& names) {
  const observation first(file);
  std::optional<observation> second;
  if (!first.running.empty() && !(wait_graph(first.threads).deadlocks(first.threads).empty() &&
                                  find_standstills(first, first.threads).empty())) {
    std::this_thread::sleep_for(std::chrono::milliseconds(200));
    second.emplace(file);
  }
  report result =
      report_builder(second ? *second : first, file.read_history(), names).build(first.threads);
  result.warnings.insert(result.warnings.end(), names.warnings().begin(), names.warnings().end());
  return result;
}

}  // namespace spinpark::profiler
