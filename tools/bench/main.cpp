// spinpark-bench: the command line.
#include <fcntl.h>
#include <unistd.h>

#include <CLI/CLI.hpp>
#include <algorithm>
#include <filesystem>
#include <iostream>

#include "chart.hpp"
#include "json.hpp"
#include "programs/suite.hpp"
#include "report.hpp"
#include "rounds.hpp"
#include "sample_process.hpp"
#include "work.hpp"

namespace bench {
namespace {

constexpr int sample_failed_status = 1;
constexpr int bad_input_status = 2;

struct options {
  std::vector<std::string> workloads;
  std::vector<std::string> contestants;
  std::vector<std::string> conditions{"normal"};
  int rounds = 7;
  double seconds = 0.15;
  double timeout_seconds = 0;  // Zero: derived from `seconds`.
  std::string preload_path;
  std::string json_path;
  std::string saved_path;
  bool markdown = false;
  bool svg = false;
  bool programs = false;
  bool list = false;
};

// CLI::Range would let NaN through.
std::string check_seconds(const std::string& text) {
  const double value = std::strtod(text.c_str(), nullptr);
  return value >= 0.001 && value <= 86'400 ? "" : text + " is not from 0.001 to 86400 seconds";
}

void declare_options(CLI::App& app, options& chosen) {
  app.add_option("-w,--workload", chosen.workloads, "Only these workloads (default: all)")
      ->delimiter(',')
      ->type_name("PATTERN");
  CLI::Option* programs = app.add_flag("--programs", chosen.programs,
                                       "Run real programs (defaults: 5 rounds, duration 0.4)");
  const std::vector<CLI::Option*> for_a_run{
      programs,
      app.add_option("--condition", chosen.conditions, "Run the programs in each of these")
          ->delimiter(',')
          ->check(CLI::IsMember(condition_names()))
          ->needs(programs),
      app.add_option("-c,--contestant", chosen.contestants, "Run these contestants (default: all)")
          ->delimiter(',')
          ->type_name("PATTERN"),
      app.add_option("-r,--rounds", chosen.rounds, "Samples of each contestant")
          ->check(CLI::Range(1, 10'000).description(""))
          ->capture_default_str(),
      app.add_option("-d,--duration", chosen.seconds, "Measured time in each sample")
          ->check(check_seconds)
          ->type_name("SECONDS")
          ->capture_default_str(),
      app.add_option(
             "--timeout", chosen.timeout_seconds,
             "Kill a sample after this long (default: 10 + 5 durations, or 50 for a program)")
          ->check(check_seconds)
          ->type_name("SECONDS"),
      app.add_option("--preload", chosen.preload_path, "Preload this library, not the build's")
          ->type_name("FILE"),
      app.add_option("--json", chosen.json_path, "Also save the results")->type_name("FILE"),
      app.add_flag("--list", chosen.list, "List workloads and contestants, and run nothing")};
  CLI::Option* markdown =
      app.add_flag("--markdown", chosen.markdown, "Print the tables as Markdown");
  CLI::Option* from = app.add_option("--from", chosen.saved_path, "Print saved results")
                          ->check(CLI::Validator(CLI::ExistingFile).description(""))
                          ->type_name("FILE");
  for (CLI::Option* option : for_a_run) from->excludes(option);
  app.add_flag("--svg", chosen.svg, "Print a chart of the saved results, in place of tables")
      ->needs(from)
      ->excludes(markdown);
}

void print_list(const std::vector<workload>& workloads) {
  for (const workload& row : workloads) {
    std::cout << row.info.name << ": " << row.info.description << "\n ";
    for (const contestant& entrant : row.contestants) std::cout << ' ' << entrant.name;
    std::cout << '\n';
  }
}

bool needs_preload(const workload& row) {
  return std::any_of(row.contestants.begin(), row.contestants.end(),
                     [](const contestant& entrant) { return entrant.preloaded; });
}

std::string find_preload(const std::string& requested) {
  namespace fs = std::filesystem;
  const fs::path path =
      requested.empty() ? fs::read_symlink("/proc/self/exe").parent_path() / SPINPARK_BENCH_PRELOAD
                        : fs::path(requested);
  if (!fs::is_regular_file(path)) {
    throw std::runtime_error("no preload library at " + path.string());
  }
  std::string full_path = fs::canonical(path);
  if (full_path.find_first_of(" :") == std::string::npos) return full_path;
  // The loader would split this path, so name the file by a descriptor that we keep open.
  const int descriptor = open(full_path.c_str(), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) throw std::runtime_error("cannot read " + full_path);
  return "/proc/" + std::to_string(getpid()) + "/fd/" + std::to_string(descriptor);
}

std::vector<workload> chosen_workloads(const options& chosen) {
  return chosen.programs ? select_programs(chosen.workloads, chosen.contestants, chosen.conditions)
                         : select_workloads(chosen.workloads, chosen.contestants);
}

// A program can show only that it loaded the library. A sample process shows whose locks it has.
void require_replaces_locks(sample_settings settings) {
  const workload probe = select_workloads({"uncontended"}, {preload_name}).front();
  settings.seconds = 0.001;
  take_sample(probe.info.name, probe.contestants.front(), settings);
}

results load_chosen(const options& chosen) {
  results run = load_json(chosen.saved_path);
  const std::vector<workload_result> saved = std::exchange(run.workloads, {});
  std::vector<std::string> names;
  names.reserve(saved.size());
  for (const workload_result& row : saved) names.push_back(row.info.name);
  for (const std::size_t index : select_names(chosen.workloads, names)) {
    run.workloads.push_back(saved[index]);
  }
  return run;
}

results measure_chosen(const options& chosen) {
  const double timeout = chosen.timeout_seconds > 0
                             ? chosen.timeout_seconds
                             : 10 + (chosen.programs ? 50 : 5) * chosen.seconds;
  run_plan plan{chosen_workloads(chosen),
                {chosen.seconds, calibrate_work_steps_per_ns(), {}, timeout},
                chosen.rounds};
  if (std::any_of(plan.workloads.begin(), plan.workloads.end(), needs_preload)) {
    plan.settings.preload_path = find_preload(chosen.preload_path);
    if (chosen.programs) require_replaces_locks(plan.settings);
  }
  if (!chosen.json_path.empty()) require_writable(chosen.json_path);
  return run_rounds(plan);
}

bool any_failed(const results& run) {
  for (const workload_result& row : run.workloads) {
    for (const contestant_result& entrant : row.contestants) {
      if (!entrant.failure.empty()) return true;
    }
  }
  return false;
}

int run_command(int argc, char** argv) {
  CLI::App app("Compares spinpark's locks with glibc's and other libraries', interleaved.",
               "spinpark-bench");
  app.footer("Patterns are shell patterns, separated by commas: --workload 'hot-*,queue'");
  options chosen;
  declare_options(app, chosen);
  try {
    app.parse(argc, argv);
  } catch (const CLI::ParseError& error) {
    return app.exit(error) == 0 ? 0 : bad_input_status;
  }

  if (chosen.programs && app.count("--rounds") == 0) chosen.rounds = 5;
  if (chosen.programs && app.count("--duration") == 0) chosen.seconds = usual_program_seconds;

  if (chosen.list) {
    print_list(chosen_workloads(chosen));
    return 0;
  }
  const results run = chosen.saved_path.empty() ? measure_chosen(chosen) : load_chosen(chosen);
  if (chosen.svg) {
    print_chart(std::cout, run);
  } else {
    print_report(std::cout, run, chosen.markdown ? report_style::markdown : report_style::text);
  }
  if (!chosen.json_path.empty()) save_json(run, chosen.json_path);
  return any_failed(run) ? sample_failed_status : 0;
}

}  // namespace
}  // namespace bench

int main(int argc, char** argv) {
  try {
    if (argc > 1 && argv[1] == bench::sample_flag) {
      return bench::sample_process_main({argv + 2, argv + argc});
    }
    return bench::run_command(argc, argv);
  } catch (const std::exception& error) {
    std::cerr << "spinpark-bench: " << error.what() << '\n';
    return bench::bad_input_status;
  }
}
