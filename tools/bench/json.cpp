#include "json.hpp"

#include <unistd.h>

#include <cerrno>
#include <fstream>
#include <nlohmann/json.hpp>
#include <system_error>

namespace bench {

using nlohmann::json;

NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(column, metric, heading, unit)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(target, contestant, metric, bound, at_most)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(workload_info, name, description, baseline, columns, targets)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(contestant_result, name, samples, failure)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(estimate, value, low, high, has_interval)
NLOHMANN_DEFINE_TYPE_NON_INTRUSIVE(summary, median, lower_quartile, upper_quartile)

namespace {

constexpr int format_version = 1;

[[noreturn]] void throw_file_error(const std::string& action, const std::string& path) {
  throw std::system_error(errno, std::generic_category(), "cannot " + action + " " + path);
}

// Summaries and verdicts are for other readers; loading works them out again from the samples.
json encode(const workload_result& row) {
  json encoded = row.info;
  for (const contestant_result& entrant : row.contestants) {
    json& entry = encoded["contestants"].emplace_back(entrant);
    entry["summary"] = json::object();
    if (!entrant.failure.empty()) continue;
    for (const auto& [metric, value] : entrant.samples.at(0)) {
      entry["summary"][metric] = summarize(entrant, metric).value();
    }
    if (const auto speed = speed_of(row, entrant.name)) entry["speed"] = *speed;
    if (const auto cpu = cpu_use_of(row, entrant.name)) entry["cpu_use"] = *cpu;
  }
  for (json& entry : encoded["targets"]) {
    const auto goal = entry.get<target>();
    const std::optional<double> value = measured_value(row, goal);
    entry["measured"] = value ? json(*value) : json();
    entry["met"] = value ? json(meets(goal, *value)) : json();
  }
  return encoded;
}

results decode(const json& document) {
  if (document.at("format") != format_version) {
    throw std::runtime_error("its format is not " + std::to_string(format_version));
  }
  results run;
  document.at("machine").get_to(run.machine);
  document.at("rounds").get_to(run.rounds);
  document.at("duration_seconds").get_to(run.seconds);
  for (const json& entry : document.at("workloads")) {
    workload_result& row = run.workloads.emplace_back();
    entry.get_to(row.info);
    entry.at("contestants").get_to(row.contestants);
    if (row.info.columns.empty()) throw std::runtime_error("a workload has no columns");
  }
  return run;
}

}  // namespace

void require_writable(const std::string& path) {
  const bool existed = access(path.c_str(), F_OK) == 0;
  if (!std::ofstream(path, std::ios::app)) throw_file_error("write", path);
  if (!existed) unlink(path.c_str());
}

void save_json(const results& run, const std::string& path) {
  json document{{"format", format_version},
                {"machine", run.machine},
                {"rounds", run.rounds},
                {"duration_seconds", run.seconds},
                {"workloads", json::array()}};
  for (const workload_result& row : run.workloads) document["workloads"].push_back(encode(row));
  const std::string text = document.dump(1, ' ', false, json::error_handler_t::replace);
  std::ofstream file(path);
  file << text << '\n' << std::flush;
  if (!file) throw_file_error("write", path);
}

results load_json(const std::string& path) {
  std::ifstream file(path);
  if (!file) throw_file_error("read", path);
  try {
    return decode(json::parse(file));
  } catch (const std::exception& error) {
    throw std::runtime_error(path + " does not hold benchmark results: " + error.what());
  }
}

}  // namespace bench
