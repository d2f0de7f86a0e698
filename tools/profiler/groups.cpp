#include "groups.hpp"

#include <algorithm>
#include <numeric>

namespace spinpark::profiler {
namespace {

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

// One line of source can be many instructions, so stacks are compared as text.
void rank(std::vector<stack_cost>& costs) {
  std::map<std::string, std::size_t> positions;
  std::vector<stack_cost> sums;
  for (const stack_cost& cost : costs) {
    std::string text = cost.is_release ? "release" : "";
    if (costs.size() > 1) {
      for (const frame* each : program_frames(cost.stack)) text += '\n' + each->text();
    }
    const auto [place, is_new] = positions.try_emplace(std::move(text), sums.size());
    if (is_new) sums.push_back({cost.stack, 0, 0, cost.is_release});
    sums[place->second].count += cost.count;
    sums[place->second].time += cost.time;
  }
  std::erase_if(sums, [](const stack_cost& cost) { return cost.count == 0 && cost.time == 0; });
  std::ranges::stable_sort(sums, std::greater{}, &stack_cost::time);
  costs = std::move(sums);
}

void add_lock(lock_report& sum, const lock_report& part) {
  using totals = format::wait_totals;
  for (const auto field : {&totals::count, &totals::time, &totals::parked, &totals::parked_time,
                           &totals::timeouts, &totals::measured}) {
    sum.waits.*field += part.waits.*field;
  }
  sum.waits.longest = std::max(sum.waits.longest, part.waits.longest);
  sum.holds = {sum.holds.count + part.holds.count, sum.holds.time + part.holds.time,
               std::max(sum.holds.longest, part.holds.longest)};
  sum.id = std::min(sum.id, part.id);
  sum.threads = std::max(sum.threads, part.threads);
  sum.unfinished += part.unfinished;
  sum.is_sampled |= part.is_sampled;
  sum.is_merged |= part.is_merged;
  sum.histogram.insert(sum.histogram.end(), part.histogram.begin(), part.histogram.end());
  sum.waiters.insert(sum.waiters.end(), part.waiters.begin(), part.waiters.end());
  sum.holders.insert(sum.holders.end(), part.holders.begin(), part.holders.end());
  add_timeline(sum.over_time, part.over_time);
  for (const auto shares : {&lock_report::waiter_threads, &lock_report::holder_threads,
                            &lock_report::holder_activities, &lock_report::holder_waits_for}) {
    for (const auto& [name, time] : part.*shares) (sum.*shares)[name] += time;
  }
}

// For each lock, the position of the first in its family.
std::vector<std::size_t> family_heads(const std::vector<lock_report>& locks) {
  std::vector<std::size_t> heads(locks.size());
  std::iota(heads.begin(), heads.end(), 0);
  const auto head_of = [&](std::size_t at) {
    while (heads[at] != at) at = heads[at] = heads[heads[at]];
    return at;
  };
  std::map<std::string, std::size_t> first_with;
  for (std::size_t at = 0; at < locks.size(); ++at) {
    const lock_report& lock = locks[at];
    const auto join = [&](const std::string& site) {
      const std::string key = lock.kind + '\n' + lock.family + '\n' + site;
      const std::size_t theirs = head_of(first_with.try_emplace(key, at).first->second);
      const std::size_t ours = head_of(at);
      heads[std::max(ours, theirs)] = std::min(ours, theirs);
    };
    join(lock.needs_common_site ? lock.name : "");
    if (!lock.needs_common_site) continue;
    for (const stack_cost& cost : lock.waiters) {
      const call_stack own = program_frames(cost.stack);
      if (!own.empty() && !own.front()->is_wrapper) join(own.front()->text());
    }
  }
  for (std::size_t at = 0; at < locks.size(); ++at) heads[at] = head_of(at);
  return heads;
}

}  // namespace

void add_timeline(timeline& sum, const timeline& part) {
  sum.step = std::max(sum.step, part.step);
  sum.time.resize(std::max(sum.time.size(), part.time.size()));
  for (std::size_t column = 0; column < part.time.size(); ++column)
    sum.time[column] += part.time[column];
}

void summarize(lock_report& lock) {
  std::map<std::uint64_t, histogram_bar> bars;
  for (const histogram_bar& bar : lock.histogram) {
    bars.try_emplace(bar.from, histogram_bar{bar.from, bar.below, 0}).first->second.count +=
        bar.count;
  }
  lock.histogram.clear();
  for (const auto& [from, bar] : bars) lock.histogram.push_back(bar);
  lock.p50 = percentile(lock, 0.5);
  lock.p99 = percentile(lock, 0.99);
  lock.waits.parked = std::min(lock.waits.parked, lock.waits.count);
  rank(lock.waiters);
  rank(lock.holders);
}

void rank_locks(std::vector<lock_report>& locks) {
  std::ranges::stable_sort(locks, std::greater{}, [](const lock_report& lock) {
    return std::pair(!(lock.is_contention && lock.is_probably_idle), lock.waits.time);
  });
}

std::vector<lock_report> groups_of(const std::vector<lock_report>& locks) {
  const std::vector<std::size_t> heads = family_heads(locks);
  std::map<std::size_t, lock_report> sums;
  for (std::size_t at = 0; at < locks.size(); ++at) {
    const auto [sum, is_new] = sums.try_emplace(heads[at], locks[at]);
    if (!is_new) add_lock(sum->second, locks[at]);
    sum->second.members.push_back(at);
    if (locks[at].name != sum->second.name && locks[at].needs_common_site &&
        !locks[at].family.empty()) {
      sum->second.name = sum->second.lasting_name = locks[at].family;  // The array, not an element.
    }
  }
  std::vector<lock_report> groups;
  for (auto& [head, sum] : sums) {
    if (sum.members.size() > 1) summarize(sum);
    groups.push_back(std::move(sum));
  }
  rank_locks(groups);
  return groups;
}

void drop_chance_samples(std::vector<lock_report>& locks) {
  constexpr std::uint64_t least = 20'000'000;
  const std::vector<std::size_t> heads = family_heads(locks);
  std::map<std::size_t, std::size_t> sizes;
  for (const std::size_t head : heads) ++sizes[head];
  std::set<record_id> dropped;
  for (const auto& [head, size] : sizes) {
    const lock_report& lock = locks[head];
    if (size == 1 && lock.is_sampled && lock.waits.count == 1 && lock.waits.time < least &&
        lock.unfinished == 0)
      dropped.insert(lock.id);
  }
  std::erase_if(locks, [&](const lock_report& lock) { return dropped.contains(lock.id); });
}

void merge_per_thread_futexes(std::vector<lock_report>& locks) {
  std::map<int, std::vector<lock_report>> by_process;
  for (const lock_report& lock : locks) {
    if (lock.is_per_thread) by_process[lock.pid].push_back(lock);
  }
  std::erase_if(locks, [](const lock_report& lock) { return lock.is_per_thread; });
  for (auto& [pid, futexes] : by_process) {
    rank_locks(futexes);
    for (lock_report& lock : groups_of(futexes)) {
      lock.threads = std::max(lock.threads, static_cast<std::uint32_t>(lock.members.size()));
      lock.members.clear();
      locks.push_back(std::move(lock));
    }
  }
}

}  // namespace spinpark::profiler
