#include "comparison.hpp"

namespace spinpark::profiler {
namespace {

using change_table = std::map<std::string, std::map<std::string, change>>;  // By name, then site.

std::string fitted(std::string_view text) {
  std::size_t size = std::min(text.size(), sizeof format::name_record::text);
  while (size < text.size() && size > 0 && (text[size] & 0xc0) == 0x80) --size;  // Between letters.
  return std::string(text.substr(0, size));
}

// Returns the time lost. Without its program's names, a sampled lock may have passed for an event.
std::uint64_t enter_side(change_table& table, const report& profile,
                         format::wait_totals change::*side) {
  std::uint64_t lost = 0;
  for (const auto& [groups, locks] : {std::tie(profile.lock_groups, profile.locks),
                                      std::tie(profile.event_groups, profile.events)}) {
    const bool has_saved = std::ranges::any_of(
        profile.locks, [](const lock_report& lock) { return !lock.saved_name.empty(); });
    for (const lock_report& group : groups) {
      const lock_label computed = label_of(group);
      for (const std::size_t member : group.members) {
        const lock_report& lock = locks[member];
        const bool is_guessed_anew = has_saved && lock.is_guess;
        if (lock.saved_name.empty() &&
            (!lock.is_contention || lock.is_probably_idle || is_guessed_anew))
          continue;
        const lock_label label =
            lock.saved_name.empty() ? computed : lock_label{lock.saved_name, lock.saved_site};
        change& entry = table[label.name].try_emplace(label.site, change{label}).first->second;
        (entry.*side).count += lock.waits.count;
        (entry.*side).time += lock.waits.time;
        lost += lock.waits.time;
      }
    }
  }
  return lost;
}

}  // namespace

lock_label label_of(const lock_report& group) {
  return {fitted(group.lasting_name),
          group.waiters.empty() ? "" : fitted(site_function(group.waiters.front().stack))};
}

comparison compare_reports(const report& before, const report& after) {
  change_table table;
  comparison result{enter_side(table, before, &change::before),
                    enter_side(table, after, &change::after),
                    {{"Deadlocks", before.deadlocks.size(), after.deadlocks.size()},
                     {"Lock-order cycles", before.inversions.size(), after.inversions.size()}},
                    {}};
  for (auto& [name, sites] : table) {
    change* gone = nullptr;
    change* fresh = nullptr;
    for (auto& [site, entry] : sites) {
      if (entry.after.count == 0) gone = &entry;
      if (entry.before.count == 0) fresh = &entry;
    }
    if (sites.size() == 2 && gone != nullptr &&
        fresh != nullptr) {  // Only its main site has moved.
      result.locks.push_back({*fresh, gone->before, fresh->after});
      continue;
    }
    for (const auto& [site, entry] : sites) result.locks.push_back(entry);
  }
  std::ranges::stable_sort(result.locks, std::greater{}, [](const change& each) {
    return std::max(each.before.time, each.after.time) -
           std::min(each.before.time, each.after.time);
  });
  return result;
}

}  // namespace spinpark::profiler
