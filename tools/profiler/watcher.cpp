#include "watcher.hpp"

#include <cstdio>

#include "cli/launch.hpp"
#include "upkeep.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

constexpr std::uint64_t check_period = 200'000'000;

// A thread that has been woken is still in its wait until it gets a CPU.
bool are_all_asleep(const stuck_waits& waits, const observation& seen) {
  return std::ranges::all_of(waits, [&](const wait_edge& edge) {
    const thread_state& thread = seen.threads.at(edge.waiter);
    if (!seen.is_visible(thread.process)) return true;
    const std::optional<task_status> task =
        read_status(seen.processes.at(thread.process).pid, thread.tid);
    return task && task->state == 'S';
  });
}

}  // namespace

void say(const std::string& text) { std::fputs(text.c_str(), stderr); }

watcher::watcher(new_profile& output, pid_t program, symbolizer* names, std::set<pid_t> strangers)
    : output_(output),
      names_(names),
      sampler_(program,
               (format::file.head().features & format::feature::attached) != 0
                   ? ""
                   : output.absolute_path(),
               std::move(strangers)) {
  output.record_start(program);
}

std::chrono::nanoseconds watcher::poll() {
  if (!is_readable_) return std::chrono::nanoseconds(check_period);
  try {
    if (clock_now() >= check_due_) check();
    return sampler_.poll();
  } catch (const std::exception& error) {
    cli::warn(std::string("no longer sampling, or watching for deadlocks: ") + error.what());
    is_readable_ = false;
    return {};
  }
}

void watcher::check() {
  constexpr std::uint64_t rest_for_each_unit_of_work = 60;
  const std::uint64_t before = clock_now(CLOCK_THREAD_CPUTIME_ID);
  const observation seen(output_.file());
  const std::uint64_t cost = clock_now(CLOCK_THREAD_CPUTIME_ID) - before;
  if (!seen.processes.empty()) output_.keep();
  output_.record(seen);
  release_thread_records(seen);
  reserve_disk_space(output_.file().descriptor());
  if (names_ != nullptr) tell_of_deadlocks(seen);
  check_due_ =
      clock_now() + std::clamp(cost * rest_for_each_unit_of_work, check_period, 10 * check_period);
}

// Tells of each deadlock once.
void watcher::tell_of_deadlocks(const observation& seen) {
  retract_ended(seen);
  std::vector<stuck_waits> found = wait_graph(seen.threads).deadlocks(earlier_);
  for (stuck_waits& waits : find_standstills(seen, earlier_)) found.push_back(std::move(waits));
  earlier_ = seen.threads;
  std::optional<history> past;
  for (const stuck_waits& waits : found) {
    const record_id owner = waits.front().cause.thread;
    if (owner != 0 && seen.threads.at(owner).has_exited) output_.record_exit(seen, owner);
    const bool is_sure = is_certain(waits, seen);
    const auto is_new = [&](const wait_edge& edge) {
      return seen.running.contains(seen.threads.at(edge.waiter).process) &&
             !(is_sure ? certain_.contains(edge.waiter) : told_.contains(edge.waiter));
    };
    const auto is_harmless = [&](const wait_edge& edge) {
      return owner == 0 && is_stuck(seen.threads.at(edge.waiter), find(harmless_, edge.waiter));
    };
    if (!have_lasted(waits, seen) || !std::ranges::all_of(waits, is_new) ||
        std::ranges::all_of(waits, is_harmless))
      continue;
    if (!is_sure && !are_all_asleep(waits, seen)) continue;

    // The heading needs no symbols, which can take seconds to load from a large program.
    const history nothing;
    namer bare(nothing, *names_);
    const std::string text = to_text(describe_deadlock(waits, seen, bare));
    const std::string heading = text.substr(0, text.find('\n') + 1);
    if (owner != 0 && !is_quiet_) say("spinpark: " + heading);
    if (!past) past = output_.file().read_history();
    namer named(*past, *names_);
    const bool is_real = owner != 0 || is_deadlock(waits, seen, named);
    for (const wait_edge& edge : waits) {
      (is_real ? told_ : harmless_)[edge.waiter] = seen.threads.at(edge.waiter);
      if (is_sure) certain_.insert(edge.waiter);
    }
    if (!is_real || is_quiet_) continue;
    say((owner != 0 ? "" : "spinpark: " + heading) +
        to_text(describe_deadlock(waits, seen, named)).substr(heading.size()));
  }
}

void watcher::retract_ended(const observation& seen) {
  std::erase_if(told_, [&](const auto& entry) {
    const auto& [id, then] = entry;
    if (!seen.running.contains(then.process)) return true;
    const thread_state* now = find(seen.threads, id);
    if (now != nullptr && now->serial == then.serial && now->sequence == then.sequence)
      return false;
    say("spinpark: " + thread_name(then) + " is no longer deadlocked\n");
    return true;
  });
  std::erase_if(certain_, [&](record_id id) { return !told_.contains(id); });
}

}  // namespace spinpark::profiler
