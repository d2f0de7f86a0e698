// The whole report as JSON, and the page that draws it. nlohmann/json is slow to compile, so only
// this file includes it.
#include <cinttypes>
#include <nlohmann/json.hpp>

#include "cli/text.hpp"
#include "page.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

using json = nlohmann::ordered_json;

// As text, since JavaScript's numbers cannot hold every address.
std::string hexadecimal(std::uint64_t value) { return cli::formatted("0x%" PRIx64, value); }

class json_builder {
 public:
  json build(const report& profile) {
    json conditions = json::array();
    json other_waits = json::array();
    for (const lock_report& event : profile.events) {
      const bool is_condition = event.kind == "condition" || event.kind == "latch or barrier";
      (is_condition ? conditions : other_waits).push_back(convert(event));
    }
    json all{{"version", 1},
             {"command", profile.command},
             {"outcome", profile.outcome},
             {"start_unix_ms", profile.start_realtime / 1'000'000},
             {"duration_ns", profile.duration},
             {"lost_ns", profile.time_lost},
             {"probably_idle_ns", profile.time_probably_idle},
             {"sampler_delay_ns", profile.sampler_delay},
             {"warnings", profile.warnings},
             {"notes", profile.notes},
             {"processes", list(profile.processes)},
             {"deadlocks", list(profile.deadlocks)},
             {"waits_in_progress", list(profile.pending)},
             {"locks", list(profile.locks)},
             {"conditions", std::move(conditions)},
             {"other_waits", std::move(other_waits)},
             {"lock_groups", groups(profile.lock_groups, profile.locks)},
             {"event_groups", groups(profile.event_groups, profile.events)},
             {"lock_order", profile.has_lock_order ? list(profile.inversions) : json()},
             {"timeline", convert(profile.over_time)}};
    all["frames"] = std::move(frames_);
    return all;
  }

 private:
  template <class Item>
  json list(const std::vector<Item>& items) {
    json converted = json::array();
    for (const Item& item : items) converted.push_back(convert(item));
    return converted;
  }

  json groups(const std::vector<lock_report>& sums, const std::vector<lock_report>& locks) {
    json converted = json::array();
    for (const lock_report& sum : sums) {
      json entry = convert(sum);
      for (const std::size_t member : sum.members) entry["members"].push_back(locks[member].id);
      converted.push_back(std::move(entry));
    }
    return converted;
  }

  static json convert(const time_shares& shares) {
    json converted = json::array();
    for (const auto& [name, time] : ranked(shares))
      converted.push_back({{"name", name}, {"sampled_ns", time}});
    return converted;
  }

  // Its position in "frames".
  json convert(const frame* place) {
    const auto [known, is_new] = positions_.try_emplace(place, frames_.size());
    if (is_new) {
      frames_.push_back({{"name", place->name},
                         {"function", place->function},
                         {"file", place->file},
                         {"line", place->line},
                         {"module", place->module},
                         {"offset", hexadecimal(place->offset)},
                         {"inlined", place->is_inlined},
                         {"wrapper", place->is_wrapper}});
    }
    return known->second;
  }

  static json convert(const process_report& process) {
    return {{"pid", process.pid},
            {"parent_pid", process.parent_pid},
            {"command", process.command},
            {"running", process.is_running},
            {"recorded", process.is_recorded},
            {"sampled", process.is_sampled}};
  }

  static json convert(const timeline& line) {
    return {{"step_ns", line.step}, {"wait_ns", line.time}};
  }

  static json convert(const histogram_bar& bar) {
    return {{"from_ns", bar.from}, {"below_ns", bar.below}, {"count", bar.count}};
  }

  json place(const call_stack& stack) {
    return {{"site", site_text(stack)}, {"stack", list(stack)}};
  }

  json convert(const stack_cost& cost) {
    json entry = place(cost.stack);
    entry["count"] = cost.count;
    entry["wait_ns"] = cost.time;
    if (cost.is_release) entry["at_unlock"] = true;
    return entry;
  }

  json convert(const lock_report& lock) {
    const format::wait_totals& waits = lock.waits;
    return {{"name", lock.name},
            {"id", lock.id},
            {"kind", lock.kind},
            {"sampled", lock.is_sampled},
            {"guessed", lock.is_guess},
            {"probably_idle", lock.is_probably_idle},
            {"pid", lock.pid},
            {"address", hexadecimal(lock.address)},
            {"merged", lock.is_merged},
            {"threads", lock.threads},
            {"waits", waits.count},
            {"measured", waits.measured},
            {"spun", waits.count - waits.parked},
            {"parked", waits.parked},
            {"timeouts", waits.timeouts},
            {"unfinished", lock.unfinished},
            {"wait_ns", waits.time},
            {"parked_ns", waits.parked_time},
            {"p50_ns", lock.p50},
            {"p99_ns", lock.p99},
            {"max_ns", waits.longest},
            {"holds", lock.holds.count},
            {"hold_ns", lock.holds.time},
            {"max_hold_ns", lock.holds.longest},
            {"waiter_threads", convert(lock.waiter_threads)},
            {"holder_threads", convert(lock.holder_threads)},
            {"holder_states", convert(lock.holder_activities)},
            {"holder_waits_for", convert(lock.holder_waits_for)},
            {"holders", list(lock.holders)},
            {"waiters", list(lock.waiters)},
            {"histogram", list(lock.histogram)},
            {"timeline", convert(lock.over_time)}};
  }

  json convert(const party& who) {
    if (who.thread.empty()) return nullptr;
    json entry{{"thread", who.thread},
               {"thread_name", who.thread_name},
               {"holds", nullptr},
               {"waits", nullptr}};
    if (!who.holds.empty()) (entry["holds"] = place(who.taken_at))["lock"] = who.holds;
    if (!who.waits_for.empty()) {
      (entry["waits"] = place(who.waits_at))["lock"] = who.waits_for;
      entry["waits"]["wait_ns"] = who.waited;
    }
    return entry;
  }

  json convert(const pending_wait& wait) {
    return {{"pid", wait.pid},
            {"contention", wait.is_contention},
            {"timed", wait.is_timed},
            {"waiter", convert(wait.waiter)},
            {"holder", convert(wait.holder)}};
  }

  json convert(const deadlock& stuck) {
    constexpr std::array kinds{"cycle", "self", "exited owner", "all blocked"};
    return {{"kind", kinds.at(static_cast<std::size_t>(stuck.kind))},
            {"certain", stuck.is_certain},
            {"pid", stuck.pid},
            {"threads", list(stuck.parties)}};
  }

  json convert(const inversion& cycle) {
    return {{"pid", cycle.pid}, {"threads", list(cycle.parties)}};
  }

  json frames_ = json::array();
  std::map<const frame*, std::size_t> positions_;
};

}  // namespace

std::string to_json(const report& profile) { return json_builder().build(profile).dump() + '\n'; }

std::string to_json(const comparison& changes) {
  json all{{"version", 1},
           {"base_lost_ns", changes.lost_before},
           {"lost_ns", changes.lost_after},
           {"changes", json::array()}};
  for (const change& each : changes.locks) {
    all["changes"].push_back({{"name", each.name},
                              {"site", each.site},
                              {"base_wait_ns", each.before.time},
                              {"wait_ns", each.after.time},
                              {"base_waits", each.before.count},
                              {"waits", each.after.count}});
  }
  return all.dump() + '\n';
}

std::string to_html(const report& profile) {
  constexpr std::string_view marker = "\"PROFILE\"";
  const std::size_t place = page.find(marker);
  std::string html(page.substr(0, place));
  // Only `<` can end a script element or start a comment in one, and JSON has it only in strings.
  for (const char next : to_json(profile)) {
    html += next == '<' ? std::string_view("\\u003c") : std::string_view(&next, 1);
  }
  return html += page.substr(place + marker.size());
}

}  // namespace spinpark::profiler
