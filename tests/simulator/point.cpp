#include "point.hpp"

#include <sys/mman.h>
#include <sys/wait.h>
#include <unistd.h>
#include <algorithm>
#include <cstdio>
#include <system_error>
#include <vector>

#include "machine/control.hpp"
#include "machine/named.hpp"
#include "workloads.hpp"

namespace simulator {
namespace {

constexpr double millisecond = 1e6;

struct named_lock {
  std::string_view name;
  const lock_functions* functions;
};

constexpr named_lock all_locks[] = {{"ours", &preloaded_locks}, {"linked", &linked_locks},
                                    {"glibc", &glibc_locks},    {"exchange", &exchange_lock},
                                    {"ticket", &ticket_lock},   {"qspinlock", &qspinlock},
                                    {"mcs", &mcs_lock},         {"clh", &clh_lock}};

double turns_of(const std::vector<tally>& tallies) {
  double sum = 0;
  for (const tally& each : tallies) sum += each.turns;
  return sum;
}

outcome summarize(const point& load, const std::vector<tally>& tallies, const totals& before,
                  double duration) {
  const totals after = totals_so_far();
  const double turns = std::max(turns_of(tallies), 1.0);  // A run may complete none.
  const double operations = turns / turns_in_an_operation(load);
  double worst_wait = 0;
  double fewest = turns;
  for (const tally& each : tallies) {
    worst_wait = std::max({worst_wait, each.worst_wait, elapsed() - each.waiting_since});
    fewest = std::min(fewest, each.turns);
  }
  const auto each = [&](std::uint64_t totals::*count) {
    return static_cast<double>(after.*count - before.*count) / operations;
  };
  return {.duration = duration,
          .time_each = duration / operations,
          .cpus_busy = (after.cpu_time - before.cpu_time) / duration,
          .worst_wait = worst_wait,
          .least_share = fewest * load.threads / turns,
          .transfers_each = each(&totals::transfers),
          .futex_calls_each = each(&totals::futex_calls),
          .sleeps_each = each(&totals::sleeps)};
}

// Lockhammer's threads do 5,000 rounds. Fewer give the same rate, so only its overhead is scaled.
outcome observe_fixed_count(const point& load, const std::vector<tally>& tallies) {
  constexpr double real_rounds = 5000;
  while (run_until(elapsed() + millisecond)) {
  }
  const double end = std::ranges::max(tallies, {}, &tally::finished_at).finished_at;
  if (end == never) throw std::runtime_error("lost wake-up: every thread is blocked");
  outcome result = summarize(load, tallies, {}, end);
  result.time_each += load.machine.lockhammer_overhead / (real_rounds * load.threads);
  return result;
}

// By default a run lasts 20 ms, or four turns of each CPU's queue, and then until the mean thread
// has had 50 turns. It ends sooner if that many turns have cost the simulator much effort.
outcome observe_for_a_time(const point& load, std::vector<tally>& tallies) {
  constexpr double step = millisecond / 4;
  constexpr double longest = 5000 * millisecond;
  constexpr std::uint64_t much_effort = 3'000'000;
  const double sharing = static_cast<double>(load.threads) / load.machine.cpus();
  const double usual =
      load.duration.value_or(std::clamp(4 * sharing * tick, 20 * millisecond, 128 * millisecond));
  const auto advance = [](double span) {
    if (!run_until(elapsed() + span))
      throw std::runtime_error("lost wake-up: every thread is blocked");
  };
  const auto is_costly = [&](std::uint64_t effort) {
    return !load.duration && totals_so_far().steps > effort * (sharing > 1 ? 3 : 1);
  };

  while (elapsed() < usual / 8 && !is_costly(much_effort / 6)) advance(step);
  const double start = elapsed();
  const totals before = totals_so_far();
  for (tally& each : tallies) each.turns = each.worst_wait = 0;
  for (;;) {
    advance(step);
    const double length = elapsed() - start;
    const bool has_many_turns = load.duration || turns_of(tallies) >= 50.0 * load.threads;
    if (has_many_turns ? length >= usual || is_costly(much_effort) : length >= longest) {
      return summarize(load, tallies, before, length);
    }
  }
}

outcome run(point load, const workload& chosen, const lock_functions& locks) {
  if (load.rounds == 0) load.rounds = std::clamp(10'000 / load.threads, 100, 5000);
  const bool has_fixed_count = chosen.name == "lockhammer";
  std::vector<tally> tallies(static_cast<std::size_t>(load.threads));
  boot(load.machine, load.seed);
  if (locks.prepare_process != nullptr) locks.prepare_process(load.machine.cpus(), load.threads);
  start_threads(load.threads,
                load.is_pinned || has_fixed_count ? placement::pinned : placement::scheduled, [&] {
                  tally& own = tallies[static_cast<std::size_t>(this_thread())];
                  chosen.run_thread(load, locks, own);
                  own.finished_at = elapsed();
                });
  return has_fixed_count ? observe_fixed_count(load, tallies) : observe_for_a_time(load, tallies);
}

// The engine keeps state for the whole process, and threads are left in the middle of their calls.
template <class Run>
outcome in_new_process(Run run_point) {
  static void* const shared =
      mmap(nullptr, sizeof(outcome), PROT_READ | PROT_WRITE, MAP_SHARED | MAP_ANONYMOUS, -1, 0);
  const pid_t child = shared != MAP_FAILED ? fork() : -1;
  if (child < 0) throw std::system_error(errno, std::generic_category(), "cannot start a process");
  if (child == 0) {
    try {
      *static_cast<outcome*>(shared) = run_point();
      _exit(0);
    } catch (const std::exception& error) {
      std::fprintf(stderr, "%s\n", error.what());
      _exit(1);
    }
  }
  int status = 0;
  if (waitpid(child, &status, 0) != child || status != 0) {
    throw std::runtime_error("the simulation failed");
  }
  return *static_cast<outcome*>(shared);
}

void require(bool holds, const std::string& complaint) {
  if (!holds) throw std::invalid_argument(complaint);
}

}  // namespace

std::string lock_names() { return names_in(all_locks); }
std::string workload_names() { return names_in(workloads()); }

bool is_lockhammer_lock(const std::string& lock) {
  return lock == "exchange" || lock == "ticket" || lock == "qspinlock";
}

outcome simulate(const point& wanted) {
  const bool is_ours = wanted.lock == "spinpark" || wanted.lock == "preload";
  const lock_functions& locks =
      *find_named(all_locks, is_ours ? "ours" : wanted.lock, "lock").functions;
  const workload& chosen = find_named(workloads(), wanted.workload, "workload");
  require(!chosen.needs_conditions || locks.wait != nullptr,
          wanted.lock + " has no condition variable");
  require(!chosen.needs_rwlock || locks.read_lock != nullptr, wanted.lock + " has no shared mode");
  require(!chosen.needs_conditions || wanted.locks == 1, wanted.workload + " has one lock");
  require(wanted.locks <= wanted.threads, "there are more locks than threads");
  require(chosen.name != "ping-pong" || wanted.threads == 2, "ping-pong has two threads");
  require(chosen.name != "queue" || wanted.threads >= 2, "queue needs two threads or more");
  require(chosen.name != "lockhammer" || wanted.threads <= wanted.machine.cpus(),
          "lockhammer pins a thread to each CPU, and " + std::string(wanted.machine.name) +
              " has " + std::to_string(wanted.machine.cpus()) + "; try --workload mutex");
  return in_new_process([&] { return run(wanted, chosen, locks); });
}

}  // namespace simulator
