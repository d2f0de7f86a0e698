// The report that people read: the few locks that matter, and a line for each of the next.
#include <algorithm>
#include <cinttypes>
#include <span>

#include "text_parts.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

using cli::formatted;

constexpr std::size_t most_detailed_locks = 5;
constexpr std::size_t most_detailed_events = 3;
constexpr std::size_t most_lines_in_a_list = 5;
constexpr std::size_t most_sites = 3;

std::string share(std::uint64_t part, std::uint64_t whole) {
  const double percent =
      part >= whole ? 100 : 100 * static_cast<double>(part) / static_cast<double>(whole);
  return part != 0 && percent < 0.5 ? "<1%" : formatted("%.0f%%", part == 0 ? 0 : percent);
}

// Stacks that differ only in what is not shown make one line.
std::string sites_text(const char* label, const std::vector<stack_cost>& costs,
                       std::uint64_t total) {
  constexpr std::size_t indent = 18;
  time_shares times;
  std::uint64_t known = 0;
  for (const stack_cost& cost : costs) {
    times[calls_text(cost.stack, indent) + (cost.is_release ? " [at its unlock]" : "")] +=
        cost.time;
    known += cost.time;
  }
  auto lines = ranked(times);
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

// "a (60%), b (40%)", of `total` or else of their sum.
std::string shares_line(const char* lead, const time_shares& shares, std::uint64_t total = 0) {
  constexpr std::size_t most = 4;
  if (total == 0) {
    for (const auto& [name, time] : shares) total += time;
  }
  std::vector<std::string> parts;
  for (const auto& [name, time] : ranked(shares)) {
    if (parts.size() < most && time >= total / 100)
      parts.push_back(name + " (" + share(time, total) + ')');
  }
  if (parts.empty()) return {};
  if (parts.size() == most && shares.size() > most)
    parts.push_back(std::to_string(shares.size() - most) + " more");
  return std::string("   ") + lead + cli::joined(parts, ", ") + '\n';
}

// A thread that nobody has named has its program's name.
std::string threads_line(const char* lead, const time_shares& names, const report& profile) {
  const auto is_program = [&](const process_report& process) {
    return cli::file_name(process.command.substr(0, process.command.find(' ')))
        .starts_with(names.begin()->first);
  };
  return names.size() == 1 && std::ranges::any_of(profile.processes, is_program)
             ? ""
             : shares_line(lead, names);
}

std::string address_line(const report& profile, const lock_report& lock) {
  std::string text = lock.kind;
  if (!lock.is_per_thread)
    text += formatted(lock.kind == "file lock" ? " on descriptor %" PRIu64 : " at 0x%" PRIx64,
                      lock.address);
  if (profile.processes.size() > 1) text += " in process " + std::to_string(lock.pid);
  return text + '\n';
}

std::string figures_line(const lock_report& lock) {
  const format::wait_totals& waits = lock.waits;
  std::string text = "   " + counted(waits.count, "wait") + (lock.is_sampled ? " seen" : "");
  if (lock.threads != 0 && lock.members.size() == 1)
    text += " by " + counted(lock.threads, "thread");
  text += ": p50 " + time_text(lock.p50) + ", p99 " + time_text(lock.p99) + ", max " +
          time_text(waits.longest);
  if (!lock.is_sampled) {
    text += "; " + share(waits.count - waits.parked, waits.count) + " spun, " +
            share(waits.parked, waits.count) + " parked";
  }
  if (waits.timeouts != 0) text += ", " + std::to_string(waits.timeouts) + " timed out";
  if (lock.unfinished != 0) text += ", " + std::to_string(lock.unfinished) + " unfinished";
  return text + '\n';
}

std::string holders_text(const lock_report& lock) {
  std::string text;
  if (lock.holds.count != 0) {
    text += "   " + counted(lock.holds.count, "hold") + " measured: mean " +
            time_text(lock.holds.time / lock.holds.count) + ", max " +
            time_text(lock.holds.longest) + '\n';
  }
  std::uint64_t sampled = 0;
  for (const auto& [activity, time] : lock.holder_activities) sampled += time;
  return text + shares_line("the holder was ", lock.holder_activities) +
         shares_line("the holder itself waited for ", lock.holder_waits_for, sampled);
}

std::string group_text(const report& profile, const lock_report& group, bool has_instances) {
  std::string text = sites_text("held by", group.holders, group.waits.time);
  if (group.is_sampled && group.is_contention && group.holder_threads.empty())
    text += "   held by        unknown\n";
  text += sites_text("waiters", group.waiters, group.waits.time) + figures_line(group) +
          holders_text(group) + threads_line("holding threads: ", group.holder_threads, profile) +
          threads_line("waiting threads: ", group.waiter_threads, profile);
  if (group.is_per_thread && group.members.size() == 1 && profile.processes.size() == 1)
    return text;
  if (group.members.size() == 1) return text + "   " + address_line(profile, group);
  if (!has_instances) return text + "   " + group.kind + "; report --instances lists each\n";
  for (const std::size_t member : group.members) {
    const lock_report& lock = (group.is_contention ? profile.locks : profile.events)[member];
    text += formatted("   %9s %15s  ", time_text(lock.waits.time).c_str(),
                      counted(lock.waits.count, "wait").c_str()) +
            (lock.name != group.name ? lock.name + ", " : "") + address_line(profile, lock);
  }
  return text;
}

std::string list_text(std::span<const lock_report> groups) {
  const auto line = [](const format::wait_totals& waits, const std::string& name) {
    return formatted("   %9s %15s  %s\n", time_text(waits.time).c_str(),
                     counted(waits.count, "wait").c_str(), name.c_str());
  };
  const std::size_t shown =
      groups.size() > most_lines_in_a_list + 1 ? most_lines_in_a_list : groups.size();
  std::string text;
  for (const lock_report& group : groups.first(shown)) text += line(group.waits, title_of(group));
  format::wait_totals rest{};
  for (const lock_report& group : groups.subspan(shown)) {
    rest.count += group.waits.count;
    rest.time += group.waits.time;
  }
  if (shown == groups.size()) return text;
  return text + line(rest, std::to_string(groups.size() - shown) +
                               " others, which report --instances lists");
}

std::string locks_text(const report& profile, bool has_instances) {
  const std::uint64_t lost = profile.time_lost - profile.time_probably_idle;
  std::span<const lock_report> groups = profile.lock_groups;
  std::string text;
  for (std::size_t rank = 1; !groups.empty(); ++rank, groups = groups.subspan(1)) {
    const lock_report& group = groups.front();
    const bool matters =
        rank == 1 || (rank <= most_detailed_locks && group.waits.time >= lost / 100);
    if (!matters && !has_instances) return text + "\nOther locks\n" + list_text(groups);
    text += formatted("\n%zu. %s: %s", rank, title_of(group).c_str(),
                      time_text(group.waits.time).c_str());
    text += group.is_probably_idle ? "\n" : " lost (" + share(group.waits.time, lost) + ")\n";
    text += group_text(profile, group, has_instances);
  }
  return text;
}

// An idle pool is no problem, but a large wait here may be a lock that was built on a condition.
std::string events_text(const report& profile, bool has_instances) {
  std::span<const lock_report> groups = profile.event_groups;
  if (groups.empty()) return {};
  std::string text = "\nWaits for conditions and other events (not contention)\n";
  for (std::size_t rank = 1; !groups.empty(); ++rank, groups = groups.subspan(1)) {
    const lock_report& group = groups.front();
    const bool matters = rank <= most_detailed_events && group.waits.time >= profile.duration / 20;
    if (!matters && !has_instances) break;
    text += list_text(groups.first(1));
    text += has_instances ? group_text(profile, group, true)
                          : sites_text("", group.waiters, group.waits.time);
  }
  return text + list_text(groups);
}

std::string summary_text(const report& profile) {
  std::set<int> pids;
  for (const process_report& process : profile.processes) pids.insert(process.pid);
  std::string text = "Profile of " + profile.command + "\nThe program " + profile.outcome +
                     " after " + time_text(profile.duration);
  if (pids.size() > 1) text += ", in " + counted(pids.size(), "process");
  if (pids.empty()) return text + ". No process loaded the recorder.\n";
  const auto idle = std::ranges::count_if(profile.locks, &lock_report::is_probably_idle);
  const auto contended = static_cast<std::uint64_t>(std::ssize(profile.locks) - idle);
  const bool has_seen_all = std::ranges::all_of(profile.processes, [](const process_report& each) {
    return each.is_recorded && each.is_sampled;
  });
  std::uint64_t other = profile.time_probably_idle;
  for (const lock_report& event : profile.events) other += event.waits.time;
  const std::uint64_t lost = profile.time_lost - profile.time_probably_idle;
  if (contended != 0) {
    text += ". Its threads lost " + time_text(lost) + " waiting for " + counted(contended, "lock") +
            ".\n";
  } else {
    text += has_seen_all && other == 0 ? ". No lock was contended, of the kinds that can be seen.\n"
                                       : ". No contention was seen.\n";
  }
  if (other <= lost) return text;
  return text + "Threads waited " + time_text(other) +
         " for events, or were probably idle; see below.\n";
}

std::string report_text(const report& profile, bool has_instances) {
  std::string text = summary_text(profile) + hangs_text(profile, has_instances) +
                     locks_text(profile, has_instances) + events_text(profile, has_instances);
  if (!profile.warnings.empty() || !profile.notes.empty()) text += '\n';
  for (const std::string& note : profile.notes) text += "Note: " + note + '\n';
  for (const std::string& warning : profile.warnings) text += "Warning: " + warning + '\n';
  return text;
}

}  // namespace

std::string title_of(const lock_report& group) {
  std::vector<std::string> marks;
  if (group.members.size() > 1)
    marks.push_back(group.is_contention ? counted(group.members.size(), "lock")
                                        : std::to_string(group.members.size()) + " of them");
  if (group.is_sampled) marks.emplace_back("sampled");
  if (group.is_guess)
    marks.emplace_back(group.is_probably_idle ? "probably idle" : "probably a lock");
  return marks.empty() ? group.name : group.name + " [" + cli::joined(marks, ", ") + ']';
}

std::string to_text(const report& profile) { return report_text(profile, false); }
std::string to_text_with_instances(const report& profile) { return report_text(profile, true); }

std::string to_text(const comparison& changes) {
  const auto difference = [](std::uint64_t before, std::uint64_t after) {
    return (after < before ? '-' : '+') +
           time_text(std::max(before, after) - std::min(before, after));
  };
  std::string text = "Time lost went from " + time_text(changes.lost_before) + " to " +
                     time_text(changes.lost_after) + " (" +
                     difference(changes.lost_before, changes.lost_after) + ").\n";
  for (const auto& [what, before, after] : changes.findings) {
    if (before + after != 0) text += formatted("%s went from %zu to %zu.\n", what, before, after);
  }
  if (!changes.locks.empty()) text += "\n    CHANGE    BEFORE     AFTER  LOCK\n";
  for (const change& each : changes.locks) {
    text += formatted("%10s %9s %9s  %s", difference(each.before.time, each.after.time).c_str(),
                      each.before.count != 0 ? time_text(each.before.time).c_str() : "new",
                      each.after.count != 0 ? time_text(each.after.time).c_str() : "gone",
                      each.name.c_str());
    text += each.name.ends_with(each.site) ? "\n" : ", waited for in " + each.site + '\n';
  }
  return text;
}

}  // namespace spinpark::profiler
