// The simulator's command line.
#include <CLI/CLI.hpp>
#include <cstdio>

#include "machine/control.hpp"
#include "machine/named.hpp"
#include "reports.hpp"
#include "workloads.hpp"

namespace simulator {
namespace {

// CLI11's own range lets "nan" through.
CLI::Validator between(double least, double most) {
  const auto check = [=](const std::string& text) {
    const double value = std::strtod(text.c_str(), nullptr);
    if (value >= least && value <= most) return std::string();
    std::ostringstream complaint;
    complaint << text << " is not between " << least << " and " << most;
    return complaint.str();
  };
  return {check, ""};
}

void add_adjustments(CLI::App& command, adjustments& changes) {
  command
      .add_option("--futex-factor", changes.futex_factor, "Scales system calls, wakes and switches")
      ->check(between(0.01, 100));
  command.add_option("--transfer-factor", changes.transfer_factor, "Scales cache-line transfers")
      ->check(between(0.01, 100));
  command.add_option("--set", changes.settings, "Changes one of: " + names_in(parameters()))
      ->type_name("NAME VALUE")
      ->check(between(0.001, 1e9).application_index(1));
}

void add_point_options(CLI::App& command, point& load) {
  constexpr double longest_work = 1e8;
  command.add_option("--lock", load.lock, lock_names() + "; ours is the preload's");
  command.add_option("--workload", load.workload,
                     workload_names() + "; by default lockhammer for its locks, else mutex");
  command.add_option("--threads", load.threads, "By default one for each CPU")
      ->check(between(1, most_threads));
  command.add_option("--inside", load.inside, "Nanoseconds of work holding the lock")
      ->check(between(0, longest_work));
  command.add_option("--outside", load.outside, "Nanoseconds of work between holds")
      ->check(between(0, longest_work));
  command.add_option("--lines", load.lines, "Shared lines written inside; 1 by default")
      ->check(between(0, most_lines_written));
  command.add_option("--locks", load.locks, "Shares the threads out among this many")
      ->check(between(1, most_locks));
  command.add_option("--reads", load.read_share, "The share of reads; 0.95 by default")
      ->check(between(0, 1));
  command.add_option("--capacity", load.capacity, "Of the queue; 16 by default")
      ->check(between(1, most_capacity));
  command.add_flag("--pinned", load.is_pinned, "Pins the threads in order, as lockhammer does");
  command
      .add_option_function<double>(
          "--duration", [&load](double length) { load.duration = length * 1e6; },
          "Simulated milliseconds; by default, enough for many turns")
      ->check(between(0.25, 10'000));
  command.add_option("--seed", load.seed, "For the placement, and the jitter in all times");
}

void print_point(const point& load) {
  const outcome found = simulate(load);
  std::printf("Simulated: %s on %s, %s workload, %d threads, for %.2f ms\n", load.lock.c_str(),
              std::string(load.machine.name).c_str(), load.workload.c_str(), load.threads,
              found.duration / 1e6);
  const std::pair<const char*, double> figures[] = {
      {"operations a microsecond", 1e3 / found.time_each},
      {"CPUs busy", found.cpus_busy},
      {"worst wait, us", found.worst_wait / 1e3},
      {"least share", found.least_share},
      {"line transfers for each", found.transfers_each},
      {"futex calls for each", found.futex_calls_each},
      {"sleeps for each", found.sleeps_each},
      {turns_in_an_operation(load) == 1 ? "ns per acquisition" : "ns per operation",
       found.time_each}};
  for (const auto& [name, value] : figures) std::printf("%-27s %12.3f\n", name, value);
}

// Of one machine, or of all if it has no name.
std::vector<measurement> measurements_of(const std::string& machine, const adjustments& changes) {
  std::vector<measurement> known = read_measurements();
  std::erase_if(known, [&](const measurement& each) {
    return !machine.empty() && each.load.machine.name != machine_named(machine).name;
  });
  if (known.empty()) throw std::invalid_argument("there are no measurements of " + machine);
  for (measurement& each : known) each.load.machine = changes.applied_to(each.load.machine);
  return known;
}

int run_command(int argc, char** argv) {
  CLI::App app("Simulates a lock on a many-core machine. See docs/simulator.md.",
               "tools/check traffic");
  app.require_subcommand(0, 1);
  std::string machine;
  adjustments changes;
  point load;
  const std::string machine_names = names_in(machines());
  app.add_option("--machine", machine, machine_names);
  add_point_options(app, load);
  add_adjustments(app, changes);

  CLI::App& errors = *app.add_subcommand("errors", "Compares the simulator with the measurements");
  bool is_quick = false;
  std::string chart;
  CLI::Option* one_machine = errors.add_option("--machine", machine, "Only this one's");
  errors.add_flag("--quick", is_quick, "Shorter runs, and only the locks that are not ours");
  errors.add_option("--svg", chart, "Also writes a chart to this file")->excludes(one_machine);
  add_adjustments(errors, changes);

  CLI::App& fit =
      *app.add_subcommand("fit", "Searches for the parameters that suit the measurements");
  std::vector<std::string> fitted;
  int passes = 3;
  fit.add_option("--machine", machine)->required();
  fit.add_option("--vary", fitted, "The parameters to change")->required()->delimiter(',');
  fit.add_option("--passes", passes)->check(between(1, 100));
  add_adjustments(fit, changes);

  CLI::App& targets =
      *app.add_subcommand("targets", "Compares the preload with glibc, on many cores");
  target_choice chosen;
  targets.add_option("--machine", chosen.machines, machine_names)->delimiter(',');
  targets.add_option("--load,--workload", chosen.loads, target_load_names())->delimiter(',');
  targets
      .add_option("--threads", chosen.threads, "By default 16, and a half, one and four to a CPU")
      ->delimiter(',')
      ->check(between(2, most_threads));
  targets.add_flag("--vary-costs", chosen.varies_costs,
                   "Also with futex and transfer costs halved and doubled");
  targets.add_option("--seed", chosen.seed);
  add_adjustments(targets, changes);
  CLI11_PARSE(app, argc, argv);

  if (errors) {
    std::vector<comparison> rows;
    for (const measurement& each : measurements_of(machine, changes)) {
      if (!(is_quick && each.is_ratio)) rows.push_back({each, predict(each, is_quick)});
    }
    print_errors(rows);
    if (!chart.empty()) write_chart(rows, chart);
  } else if (fit) {
    print_fit(measurements_of(machine, changes), fitted, passes);
  } else if (targets) {
    if (!machine.empty()) chosen.machines.push_back(machine);
    print_targets(chosen, changes);
  } else if (argc == 1) {
    std::fputs(app.help().c_str(), stdout);
  } else {
    if (machine.empty()) throw std::invalid_argument("--machine is required: " + machine_names);
    load.machine = changes.applied_to(machine_named(machine));
    if (app.count("--workload") == 0 && is_lockhammer_lock(load.lock)) load.workload = "lockhammer";
    if (app.count("--threads") == 0)
      load.threads = load.workload == "ping-pong" ? 2 : load.machine.cpus();
    print_point(load);
  }
  return 0;
}

}  // namespace
}  // namespace simulator

int main(int argc, char** argv) {
  try {
    return simulator::run_command(argc, argv);
  } catch (const std::exception& error) {
    std::fprintf(stderr, "traffic: %s\n", error.what());
    return 2;
  }
}
