// The preload against glibc on each many-core machine, beside what it aims for.
#include <algorithm>
#include <cstdio>
#include <set>

#include "machine/named.hpp"
#include "reports.hpp"

namespace simulator {
namespace {

constexpr double no_loss = 0.97;
constexpr int threads_to_a_crowded_cpu = 4;

struct target_load {
  std::string_view name;
  point load;  // With no threads, it runs at several counts.
  double aim = no_loss;
  bool is_saturated = false;  // The aim is then at most 90% of the best spinning queue lock.
};

const std::vector<target_load>& target_loads() {
  static const std::vector<target_load> all{
      {"60/600", {.threads = 0, .inside = 60, .outside = 600}, 1.8, true},
      {"200/1000", {.threads = 0, .inside = 200, .outside = 1000}, 1.8, true},
      {"broadcast", {.workload = "broadcast", .threads = 64}, 2},
      {"queue", {.workload = "queue", .threads = 0}, 2},
      {"reads", {.workload = "reads", .threads = 0, .inside = 60, .outside = 600}, 2},
      {"hot-reads", {.workload = "reads", .threads = 0, .lines = 0}, 2},
      {"hot", {.threads = 0, .lines = 0}},
      {"light", {.threads = 0, .inside = 60, .outside = 30'000}},
      {"1us/2us", {.threads = 0, .inside = 1000, .outside = 2000}},
      {"20us/100us", {.threads = 0, .inside = 20'000, .outside = 100'000}},
      {"ping-pong", {.workload = "ping-pong", .threads = 2}}};
  return all;
}

struct contest {
  outcome ours;
  outcome glibc;

  [[nodiscard]] double ratio() const { return glibc.time_each / ours.time_each; }
};

// For the same time, or their worst waits could not be compared.
contest run_both(point load) {
  const outcome ours = simulate(load);
  load.lock = "glibc";
  load.duration = ours.duration;
  return {ours, simulate(load)};
}

double time_of_best_queue_lock(point load) {
  load.duration = 1e6;
  load.lock = "mcs";
  const double mcs = simulate(load).time_each;
  load.lock = "clh";
  return std::min(mcs, simulate(load).time_each);
}

// Returns whether every aim was met.
bool print_row(const target_load& wanted, point load, bool varies_costs) {
  const hardware machine = load.machine;
  const contest found = run_both(load);
  const bool is_crowded = load.threads >= threads_to_a_crowded_cpu * machine.cpus();
  double aim = is_crowded ? no_loss : wanted.aim;
  if (wanted.is_saturated && !is_crowded) {
    aim = std::clamp(0.9 * found.glibc.time_each / time_of_best_queue_lock(load), no_loss, aim);
  }
  std::string misses = found.ratio() < aim ? " speed" : "";
  if (found.ours.worst_wait > found.glibc.worst_wait) misses += " wait";
  std::printf("%-9s %-10s %7d %8.1f %8.1f %6.2f %5.2f %6.1f %6.1f %8.0f %8.0f %5.2f %5.2f",
              std::string(machine.name).c_str(), std::string(wanted.name).c_str(), load.threads,
              found.ours.time_each, found.glibc.time_each, found.ratio(), aim, found.ours.cpus_busy,
              found.glibc.cpus_busy, found.ours.worst_wait / 1e3, found.glibc.worst_wait / 1e3,
              found.ours.least_share, found.glibc.least_share);
  if (varies_costs) {
    double least = found.ratio();
    for (const auto& [futex, transfer] : {std::pair(0.5, 1.0), {2, 1}, {1, 0.5}, {1, 2}}) {
      load.machine = machine.scaled(futex, transfer);
      const double ratio = run_both(load).ratio();
      std::printf(" %6.2f", ratio);
      least = std::min(least, ratio);
    }
    if (least < std::min(aim, 1.0)) misses += " sign";
  }
  std::printf(" %s\n", misses.c_str());
  std::fflush(stdout);
  return misses.empty();
}

std::set<int> thread_counts(const target_load& wanted, const hardware& machine,
                            const std::vector<int>& chosen) {
  if (wanted.load.threads != 0) return {wanted.load.threads};
  if (!chosen.empty()) return {chosen.begin(), chosen.end()};
  return {16, machine.cpus() / 2, machine.cpus(), threads_to_a_crowded_cpu * machine.cpus()};
}

}  // namespace

std::string target_load_names() { return names_in(target_loads()); }

void print_targets(const target_choice& chosen, const adjustments& changes) {
  std::vector<hardware> hosts;
  for (const std::string& name : chosen.machines) hosts.push_back(machine_named(name));
  for (const hardware& machine : machines()) {
    if (chosen.machines.empty() && machine.cpus() >= 16) hosts.push_back(machine);
  }
  std::vector<target_load> loads;
  for (const std::string& name : chosen.loads)
    loads.push_back(find_named(target_loads(), name, "load"));
  if (loads.empty()) loads = target_loads();
  for (hardware& machine : hosts) machine = changes.applied_to(machine);

  std::printf("%-28s %17s %12s %13s %17s %11s%s\n", "All simulated.", "ns for each", "speed",
              "CPUs busy", "worst wait, us", "least share",
              chosen.varies_costs ? "   futex costs     transfers" : "");
  std::printf("%-9s %-10s %7s %8s %8s %6s %5s %6s %6s %8s %8s %5s %5s%s  short in\n", "machine",
              "load", "threads", "ours", "glibc", "ratio", "aim", "ours", "glibc", "ours", "glibc",
              "ours", "glibc", chosen.varies_costs ? "   half double   half double" : "");
  int rows = 0;
  int met = 0;
  for (const hardware& machine : hosts) {
    for (const target_load& wanted : loads) {
      point load = wanted.load;
      load.machine = machine;
      load.seed = chosen.seed;
      for (const int threads : thread_counts(wanted, machine, chosen.threads)) {
        load.threads = threads;
        met += int{print_row(wanted, load, chosen.varies_costs)};
        ++rows;
      }
    }
  }
  std::printf("%d of %d simulated rows meet every aim.\n", met, rows);
}

}  // namespace simulator
