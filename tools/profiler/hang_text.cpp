// The text report of what hangs, or could.
#include "text_parts.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

constexpr std::size_t most_waits = 10;

std::string thread_text(const party& who) {
  return who.thread + (who.thread_name.empty() ? "" : " (" + who.thread_name + ')');
}

std::string hold_text(const party& who) {
  return who.taken_at.empty() ? "" : calls_line("      taken in ", who.taken_at);
}

std::string inversions_text(const report& profile) {
  if (profile.has_lock_order && profile.inversions.empty()) {
    return "\nNo cycle was found in the order of the recorded locks" +
           (profile.order_count != 0 ? ""
                                     : std::string(", as none was taken while another was held")) +
           ".\nSemaphores, such as Python's locks, and sampled locks, such as Rust's, are not "
           "checked.\n";
  }
  std::string text;
  for (const inversion& cycle : profile.inversions) {
    text += cli::formatted("\nLock-order cycle in process %d: %zu locks could deadlock\n",
                           cycle.pid, cycle.parties.size());
    for (const party& who : cycle.parties) {
      text += "   " + who.thread + " held " + who.holds + '\n' + hold_text(who) +
              "      and then took " + who.waits_for + '\n' + calls_line("      in ", who.waits_at);
    }
  }
  return text;
}

// Threads that wait for the same thing at the same place make one entry. Those that wait for an
// event when the program exits were only idle.
std::string pending_text(const report& profile, bool is_whole) {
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
  const std::size_t shown = is_whole ? groups.size() : std::min(groups.size(), most_waits);
  std::string text = "\nWaits in progress\n";
  for (std::size_t at = 0; at < shown; ++at) {
    const auto [wait, count] = groups[at];
    text += "   " + thread_text(wait->waiter) +
            (count > 1 ? " and " + counted(count - 1, "other") + " have" : " has") + " waited " +
            (count > 1 ? "up to " : "") + time_text(wait->waiter.waited) + " for " +
            wait->waiter.waits_for + (wait->is_timed ? ", with a time limit\n" : "\n");
    text += calls_line("      in ", wait->waiter.waits_at);
    if (wait->holder.holds.empty()) continue;
    const party& holder = wait->holder;
    const std::string lead = "      " + thread_text(holder);
    text += holder.taken_at.empty() ? lead + " holds it\n"
                                    : calls_line(lead + " took it in ", holder.taken_at);
    if (!holder.waits_for.empty())
      text += calls_line("      and waits for " + holder.waits_for + " in ", holder.waits_at);
  }
  if (shown < groups.size())
    text += cli::formatted("   and at %zu more places\n", groups.size() - shown);
  return text;
}

}  // namespace

std::string to_text(const deadlock& stuck) {
  std::string text = "Deadlock in process " + std::to_string(stuck.pid) + ": ";
  switch (stuck.kind) {
    case deadlock_kind::cycle:
      text += (stuck.is_certain ? "" : "probably, as ") + counted(stuck.parties.size(), "thread") +
              " wait for each other" + (stuck.is_certain ? "\n" : " through a semaphore\n");
      break;
    case deadlock_kind::self: text += "a thread waits for a lock that it holds itself\n"; break;
    case deadlock_kind::exited_owner: text += "a lock's owner has exited\n"; break;
    case deadlock_kind::all_blocked:
      text += "probably, as every thread waits with no time limit\n";
      break;
  }
  for (const party& who : stuck.parties) {
    text += "   " + thread_text(who);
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

std::string hangs_text(const report& profile, bool is_whole) {
  std::string text;
  for (const deadlock& stuck : profile.deadlocks) text += '\n' + to_text(stuck);
  return text + inversions_text(profile) + pending_text(profile, is_whole);
}

}  // namespace spinpark::profiler
