#include "suite.hpp"

#include <algorithm>
#include <array>
#include <memory>

#include "rows.hpp"

namespace bench {
namespace {

// In the order of cpu_supply.
constexpr std::array supply_names{"normal", "one-cpu", "half-cpu", "busy"};
constexpr double most_cpu_without_gain = 1.1;

contestant enter(const char* name, bool preloaded, const program& entry, cpu_supply supply,
                 const std::shared_ptr<stage>& shared) {
  const auto run = [=](sample_settings settings) {
    if (!preloaded) settings.preload_path.clear();
    // Whoever ran first would otherwise pay for reading the program from disk.
    shared->prepared("warmed-" + entry.name, [&](const std::string& /*path*/) {
      if (entry.is_server) return;
      program_run warm_up(*shared, cpu_supply::normal, {0.001, 0, {}, settings.timeout_seconds});
      entry.play(warm_up);
    });
    program_run current(*shared, supply, settings);
    entry.play(current);
    return current.figures();
  };
  return {.name = name, .run = run, .preloaded = preloaded, .starts_own_process = true};
}

workload program_workload(const program& entry, cpu_supply supply,
                          const std::shared_ptr<stage>& shared) {
  workload_info info{entry.name,
                     entry.description,
                     glibc_name,
                     {{wall_metric, "time", "ns"}, {cpu_metric, "CPU", "ns"}},
                     {{preload_name, cpu_ratio_metric, most_cpu_without_gain, true}}};
  if (entry.target_speed != paced) {
    info.targets.push_back(
        {preload_name, speed_metric, supply == cpu_supply::normal ? entry.target_speed : no_loss});
  }
  return {info,
          {enter(glibc_name, false, entry, supply, shared),
           enter(preload_name, true, entry, supply, shared)}};
}

}  // namespace

std::vector<std::string> condition_names() { return {supply_names.begin(), supply_names.end()}; }

std::vector<workload> select_programs(const std::vector<std::string>& program_patterns,
                                      const std::vector<std::string>& contestant_patterns,
                                      const std::vector<std::string>& conditions) {
  unwind_on_interrupt();
  const auto shared = std::make_shared<stage>();
  std::vector<workload> selected;
  for (std::size_t index = 0; index < supply_names.size(); ++index) {
    const std::string condition = supply_names[index];
    if (std::find(conditions.begin(), conditions.end(), condition) == conditions.end()) continue;
    const auto supply = static_cast<cpu_supply>(index);
    if (supply == cpu_supply::half_cpu)
      shared->half_cpu_group();  // A refusal comes before any run.
    std::vector<workload> rows;
    for (const program& entry : all_programs()) {
      rows.push_back(program_workload(entry, supply, shared));
    }
    for (workload& row : select_workloads(program_patterns, contestant_patterns, std::move(rows))) {
      if (supply != cpu_supply::normal) row.info.name += '@' + condition;
      selected.push_back(std::move(row));
    }
  }
  return selected;
}

}  // namespace bench
