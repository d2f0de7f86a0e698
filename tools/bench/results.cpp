#include "results.hpp"

#include <algorithm>
#include <cmath>

namespace bench {
namespace {

double quantile(const std::vector<double>& sorted, double fraction) {
  const double position = fraction * static_cast<double>(sorted.size() - 1);
  const auto below = static_cast<std::size_t>(position);
  const std::size_t above = std::min(below + 1, sorted.size() - 1);
  return std::lerp(sorted[below], sorted[above], position - std::floor(position));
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

std::optional<double> measured_value(const workload_result& row, const target& goal) {
  const contestant_result* entrant = find_contestant(row, goal.contestant);
  if (entrant == nullptr) return std::nullopt;
  const std::optional<summary> found = summarize(*entrant, goal.metric);
  return found ? std::optional(found->median) : std::nullopt;
}

}  // namespace bench
