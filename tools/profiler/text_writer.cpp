// The report that people read: the few locks that matter, and a line for each of the next.
#include <algorithm>
#include <cinttypes>
#include <span>

#include "cli/text.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

using cli::formatted;

constexpr std::size_t page_width = 100;
constexpr std::size_t most_detailed_locks = 5;
constexpr std::size_t most_of_one_name = 2;
constexpr std::size_t most_lines_in_a_list = 5;
constexpr std::size_t most_sites = 3;
constexpr std::size_t most_frames = 3;

std::string time_text(std::uint64_t time) { return cli::duration_text(static_cast<double>(time)); }

std::string counted(std::uint64_t count, const std::string& noun) {
  std::string digits = std::to_string(count);
  for (std::size_t end = digits.size(); end > 3; end -= 3) digits.insert(end - 3, ",");
  return digits + ' ' + noun + (count == 1 ? "" : noun.ends_with('s') ? "es" : "s");
}

std::string share(std::uint64_t part, std::uint64_t whole) {
  const double percent =
      part >= whole ? 100 : 100 * static_cast<double>(part) / static_cast<double>(whole);
  return part != 0 && percent < 0.5 ? "<1%" : formatted("%.0f%%", part == 0 ? 0 : percent);
}

// The call site and its nearest callers, from column `indent`.
std::string calls_text(const call_stack& stack, std::size_t indent) {
  const call_stack frames = program_frames(stack);
  std::string text = site_text(stack);
  std::size_t column = indent + text.size();
  for (std::size_t depth = 1; depth < std::min(frames.size(), most_frames); ++depth) {
    const std::string caller = " < " + frames[depth]->text();
    if (column + caller.size() > page_width) {
      text += '\n' + std::string(indent + 1, ' ');
      column = indent + 1;
    }
    text += caller;
    column += caller.size();
  }
  return text;
}

std::string calls_line(const std::string& lead, const call_stack& stack) {
  return lead + calls_text(stack, lead.size()) + '\n';
}

// Stacks that differ only in what is not shown make one line.
std::string sites_text(const char* label, const std::vector<stack_cost>& costs,
                       std::uint64_t total) {
  constexpr std::size_t indent = 18;
  std::map<std::string, std::uint64_t> times;
  std::uint64_t known = 0;
  for (const stack_cost& cost : costs) {
    times[calls_text(cost.stack, indent) + (cost.is_release ? " [at its unlock]" : "")] +=
        cost.time;
    known += cost.time;
  }
  std::vector<std::pair<std::string, std::uint64_t>> lines(times.begin(), times.end());
  std::ranges::stable_sort(lines, std::greater{}, [](const auto& line) { return line.second; });
  while (lines.size() > 1 && lines.back().second < total / 100) lines.pop_back();
  if (lines.size() > most_sites + 1) {
    std::uint64_t rest = 0;
    for (std::size_t at = most_sites; at < lines.size(); ++at) rest += lines[at].second;
    lines[most_sites] = {counted(lines.size() - most_sites, "other place"), rest};
    lines.resize(most_sites + 1);
  }
  if (!lines.empty() && known < total - total / 20) lines.emplace_back("not known", total - known);

  std::string text;
  for (const auto& [site, time] : lines) {
    text += formatted("   %-8s %4s  %s\n", text.empty() ? label : "",
                      share(time, std::max(total, known)).c_str(), site.c_str());
  }
  return text;
}

std::string lock_text(const report& profile, std::size_t rank) {
  const lock_report& lock = profile.locks[rank];
  const format::wait_totals& waits = lock.waits;
  std::string text =
      formatted("\n%zu. %s: %s lost (%s)\n", rank + 1, lock.name.c_str(),
                time_text(waits.time).c_str(), share(waits.time, profile.time_lost).c_str());
  text += sites_text("held by", lock.holders, waits.time);
  text += sites_text("waiters", lock.waiters, waits.time);
  text += "   " + counted(waits.count, "wait");
  if (lock.threads != 0) text += " by " + counted(lock.threads, "thread");
  text += ": p50 " + time_text(lock.p50) + ", p99 " + time_text(lock.p99) + ", max " +
          time_text(waits.longest) + "; " + share(waits.count - waits.parked, waits.count) +
          " spun, " + share(waits.parked, waits.count) + " parked";
  if (waits.timeouts != 0) text += ", " + std::to_string(waits.timeouts) + " timed out";
  if (lock.unfinished != 0) text += ", " + std::to_string(lock.unfinished) + " unfinished";
  text += formatted("\n   %s at 0x%" PRIx64, lock.kind.c_str(), lock.address);
  if (profile.processes.size() > 1) text += " in process " + std::to_string(lock.pid);
  return text + '\n';
}

// If the locks are too many for a line each, those with one name share a line: an array of locks
// may cost much, and each of them little.
std::string list_text(const char* title, const std::vector<const lock_report*>& locks) {
  struct line {
    std::string name;
    std::uint64_t locks = 0;
    std::uint64_t waits = 0;
    std::uint64_t time = 0;
  };
  std::vector<line> lines;
  std::map<std::string, std::size_t> positions;
  for (const lock_report* each : locks) {
    const lock_report& lock = *each;
    if (locks.size() <= most_lines_in_a_list) positions.clear();
    const auto [place, is_new] = positions.try_emplace(lock.name, lines.size());
    if (is_new) lines.push_back({lock.name});
    line& sum = lines[place->second];
    sum = {sum.name, sum.locks + 1, sum.waits + lock.waits.count, sum.time + lock.waits.time};
  }
  if (lines.empty()) return {};
  std::ranges::stable_sort(lines, std::greater{}, &line::time);
  if (lines.size() > most_lines_in_a_list + 1) {
    line rest{"others, which --format html lists"};
    for (const line& each : std::span(lines).subspan(most_lines_in_a_list)) {
      rest = {rest.name, rest.locks + each.locks, rest.waits + each.waits, rest.time + each.time};
    }
    lines.resize(most_lines_in_a_list);
    lines.push_back({std::to_string(rest.locks) + ' ' + rest.name, 1, rest.waits, rest.time});
  }

  std::string text = formatted("\n%s\n", title);
  for (const line& each : lines) {
    text += formatted("   %9s %15s  %s", time_text(each.time).c_str(),
                      counted(each.waits, "wait").c_str(), each.name.c_str());
    text += each.locks > 1 ? " [" + std::to_string(each.locks) + " of them]\n" : "\n";
  }
  return text;
}

std::string hold_text(const party& who) {
  return who.holds.empty() ? "" : calls_line("      taken in ", who.taken_at);
}

// Threads that wait for the same thing at the same place make one entry. Those that wait for an
// event when the program exits were only idle.
std::string pending_text(const report& profile) {
  std::vector<std::pair<const pending_wait*, std::size_t>> groups;
  std::map<std::tuple<int, std::string, call_stack>, std::size_t> positions;
  for (const pending_wait& wait : profile.pending) {
    if (!wait.is_contention && profile.has_exited) continue;
    const auto [place, is_new] = positions.try_emplace(
        {wait.pid, wait.waiter.waits_for, wait.waiter.waits_at}, groups.size());
    if (is_new) groups.emplace_back(&wait, 0);
    ++groups[place->second].second;
  }
  if (groups.empty()) return {};
  std::stable_partition(groups.begin(), groups.end(),
                        [](const auto& group) { return group.first->is_contention; });
  const std::size_t shown = std::min(groups.size(), most_lines_in_a_list);
  std::string text = "\nWaits in progress\n";
  for (std::size_t at = 0; at < shown; ++at) {
    const auto [wait, count] = groups[at];
    text += "   " + wait->waiter.thread +
            (count > 1 ? " and " + counted(count - 1, "other") + " have" : " has") + " waited " +
            (count > 1 ? "up to " : "") + time_text(wait->waiter.waited) + " for " +
            wait->waiter.waits_for + (wait->is_timed ? ", with a time limit\n" : "\n");
    text += calls_line("      in ", wait->waiter.waits_at);
    if (wait->holder.holds.empty()) continue;
    text += calls_line("      " + wait->holder.thread + " took it in ", wait->holder.taken_at);
  }
  if (shown < groups.size())
    text += formatted("   and at %zu more places\n", groups.size() - shown);
  return text;
}

std::string summary_text(const report& profile) {
  std::set<int> pids;
  for (const process_report& process : profile.processes) pids.insert(process.pid);
  std::string text = "Profile of " + profile.command + "\nThe program " + profile.outcome +
                     " after " + time_text(profile.duration);
  if (pids.size() > 1) text += ", in " + counted(pids.size(), "process");
  if (pids.empty()) return text + ". No process loaded the recorder.\n";
  if (profile.locks.empty()) return text + ". No lock was contended.\n";
  return text + ". Its threads lost " + time_text(profile.time_lost) + " waiting for " +
         counted(profile.locks.size(), "lock") + ".\n";
}

}  // namespace

std::string to_text(const deadlock& stuck) {
  std::string text = "Deadlock in process " + std::to_string(stuck.pid) + ": ";
  switch (stuck.kind) {
    case deadlock_kind::cycle:
      text += counted(stuck.parties.size(), "thread") + " wait for each other\n";
      break;
    case deadlock_kind::self: text += "a thread waits for a lock that it holds itself\n"; break;
    case deadlock_kind::exited_owner: text += "a lock's owner has exited\n"; break;
  }
  for (const party& who : stuck.parties) {
    text += "   " + who.thread;
    if (!who.holds.empty()) {
      text += (who.waits_for.empty() ? " exited holding " : " holds ") + who.holds + '\n';
      text += hold_text(who);
    }
    if (who.waits_for.empty()) continue;
    text += (who.holds.empty() ? " waits for " : "      and waits for ") + who.waits_for + '\n';
    text += calls_line("      in ", who.waits_at);
  }
  return text;
}

std::string to_text(const report& profile) {
  std::string text = summary_text(profile);
  for (const deadlock& stuck : profile.deadlocks) text += '\n' + to_text(stuck);
  text += pending_text(profile);
  std::multiset<std::string> detailed;
  std::vector<const lock_report*> others;
  for (std::size_t rank = 0; rank < profile.locks.size(); ++rank) {
    const lock_report& lock = profile.locks[rank];
    const bool matters = rank == 0 || lock.waits.time >= profile.time_lost / 100;
    if (matters && detailed.size() < most_detailed_locks &&
        detailed.count(lock.name) < most_of_one_name) {
      detailed.insert(lock.name);
      text += lock_text(profile, rank);
    } else {
      others.push_back(&lock);
    }
  }
  text += list_text("Other locks", others);
  others.clear();
  for (const lock_report& event : profile.conditions) others.push_back(&event);
  text += list_text("Waits for conditions and other events (not contention)", others);
  if (!profile.warnings.empty() || !profile.notes.empty()) text += '\n';
  for (const std::string& warning : profile.warnings) text += "Warning: " + warning + '\n';
  for (const std::string& note : profile.notes) text += "Note: " + note + '\n';
  return text;
}

}  // namespace spinpark::profiler
