#include "results.hpp"

#include <algorithm>
#include <cmath>

#include "../cli/ratio.hpp"

namespace bench {
namespace {

double quantile(const std::vector<double>& sorted, double fraction) {
  const double position = fraction * static_cast<double>(sorted.size() - 1);
  const auto below = static_cast<std::size_t>(position);
  const std::size_t above = std::min(below + 1, sorted.size() - 1);
  return std::lerp(sorted[below], sorted[above], position - std::floor(position));
}

std::vector<double> positive_series(const contestant_result* entrant, const std::string& metric) {
  std::vector<double> values;
  if (entrant == nullptr || !entrant->failure.empty()) return values;
  for (const sample& figures : entrant->samples) {
    if (!figures.contains(metric) || figures.at(metric) <= 0) return {};
    values.push_back(figures.at(metric));
  }
  return values;
}

std::optional<double> program_value(const workload_result& row, const target& goal) {
  constexpr double least_gain = 1.03;
  const std::optional<estimate> speed = speed_of(row, goal.contestant);
  const std::optional<estimate> cpu = cpu_use_of(row, goal.contestant);
  if (!speed || !cpu) return std::nullopt;
  if (goal.metric == speed_metric) return speed->value;
  const bool gains = find_target(row, speed_metric) != nullptr && speed->value >= least_gain;
  return gains ? std::nullopt : std::optional(cpu->value);
}

}  // namespace

std::optional<summary> summarize(const contestant_result& entrant, const std::string& metric) {
  std::vector<double> values;
  for (const sample& figures : entrant.samples) {
    if (figures.contains(metric)) values.push_back(figures.at(metric));
  }
  if (values.empty() || !entrant.failure.empty()) return std::nullopt;
  std::sort(values.begin(), values.end());
  return summary{quantile(values, 0.5), quantile(values, 0.25), quantile(values, 0.75)};
}

const contestant_result* find_contestant(const workload_result& row, const std::string& name) {
  for (const contestant_result& entrant : row.contestants) {
    if (entrant.name == name) return &entrant;
  }
  return nullptr;
}

const target* find_target(const workload_result& row, const std::string& metric) {
  for (const target& goal : row.info.targets) {
    if (goal.metric == metric) return &goal;
  }
  return nullptr;
}

std::optional<estimate> compare(const workload_result& row, const std::string& metric,
                                const std::string& over, const std::string& under) {
  const std::vector<double> above = positive_series(find_contestant(row, over), metric);
  const std::vector<double> below = positive_series(find_contestant(row, under), metric);
  if (above.empty() || above.size() != below.size()) return std::nullopt;
  if (const double only = above[0] / below[0]; above.size() == 1) return estimate{only, only, only};
  const auto found = spinpark::cli::estimate_ratio(above, below, 0.95);
  return estimate{found.value, found.low, found.high, true};
}

std::optional<estimate> speed_of(const workload_result& row, const std::string& name) {
  return is_program(row) ? compare(row, wall_metric, row.info.baseline, name)
                         : compare(row, rate_metric, name, row.info.baseline);
}

std::optional<estimate> cpu_use_of(const workload_result& row, const std::string& name) {
  return compare(row, cpu_metric, name, row.info.baseline);
}

std::optional<double> measured_value(const workload_result& row, const target& goal) {
  if (is_program(row)) return program_value(row, goal);
  const contestant_result* entrant = find_contestant(row, goal.contestant);
  if (entrant == nullptr) return std::nullopt;
  const std::optional<summary> found = summarize(*entrant, goal.metric);
  return found ? std::optional(found->median) : std::nullopt;
}

}  // namespace bench
