#include "measurements.hpp"

#include <algorithm>
#include <fstream>
#include <sstream>

#include "machine/named.hpp"

namespace simulator {
namespace {

using row = std::vector<std::string>;

// Without the heading.
std::vector<row> read_rows(const std::string& name, std::size_t columns) {
  const std::string path = SIMULATOR_DATA "/" + name;
  std::ifstream file(path);
  std::vector<row> rows;
  std::string text;
  if (!std::getline(file, text)) throw std::runtime_error("cannot read " + path);
  while (std::getline(file, text)) {
    std::istringstream fields(text);
    row& cells = rows.emplace_back();
    for (std::string cell; std::getline(fields, cell, ',');) cells.push_back(cell);
    if (cells.size() != columns) throw std::runtime_error(path + " has a malformed row: " += text);
  }
  return rows;
}

void add_lockhammer(std::vector<measurement>& all) {
  for (const row& cells : read_rows("lockhammer.csv", 6)) {
    const int threads = std::stoi(cells[2]);
    all.push_back({.source = lockhammer_source,
                   .label = cells[1] + " " + cells[3] + "/" + cells[4],
                   .load = {.machine = machine_named(cells[0]),
                            .lock = cells[1],
                            .workload = "lockhammer",
                            .threads = threads,
                            .inside = std::stod(cells[3]),
                            .outside = std::stod(cells[4])},
                   .value = std::stod(cells[5]),
                   .is_held_out = threads == 8 || threads == 32 || threads == 48});
  }
}

// Its rows with fewer threads than CPUs ran as many locks at once as filled the machine.
void add_folly(std::vector<measurement>& all) {
  const hardware& machine = machine_named("folly");
  for (const row& cells : read_rows("folly.csv", 2)) {
    const int threads = std::stoi(cells[0]);
    const int locks = std::max(machine.cpus() / threads, 1);
    all.push_back({.source = folly_source,
                   .label = cells[0] + " on a lock",
                   .load = {.machine = machine,
                            .lock = "glibc",
                            .threads = threads * locks,
                            .inside = 60,
                            .outside = 600,
                            .locks = locks},
                   .value = 1e3 / std::stod(cells[1]) / locks});
  }
}

// The benchmark's rows, on two CPUs.
point benchmark_load(const std::string& name) {
  const struct {
    std::string_view name;
    point load;
  } loads[] = {
      {"uncontended", {.threads = 1, .lines = 0}},
      {"hot-1x", {.threads = 2, .lines = 0}},
      {"hot-4x", {.threads = 8, .lines = 0}},
      {"hot-32x", {.threads = 64, .lines = 0}},
      {"hold-70ns", {.threads = 8, .inside = 70, .outside = 200, .lines = 4}},
      {"hold-1us", {.threads = 8, .inside = 1000, .outside = 2000, .lines = 0}},
      {"hold-200us", {.threads = 8, .inside = 200'000, .lines = 0}},
      {"queue", {.workload = "queue", .threads = 8}},
      {"ping-pong", {.workload = "ping-pong", .threads = 2}},
      {"broadcast", {.workload = "broadcast", .threads = 32}},
      {"rw-read-only", {.workload = "reads", .threads = 2, .lines = 0, .read_share = 1}},
      {"rw-rare-writes", {.workload = "reads", .threads = 8, .lines = 0, .read_share = 0.999}},
      {"rw-mixed", {.workload = "reads", .threads = 8, .lines = 0, .read_share = 0.95}}};
  point load = find_named(loads, name, "benchmark row").load;
  load.machine = machine_named("two-core");
  return load;
}

void add_two_cores(std::vector<measurement>& all) {
  const std::vector<row> rows = read_rows("two-core.csv", 3);
  for (const row& cells : rows) {
    all.push_back({two_core_source, cells[0], benchmark_load(cells[0]), 1e9 / std::stod(cells[1])});
    all.back().load.lock = "glibc";
  }
  for (const row& cells : rows) {
    all.push_back({ratio_source, cells[0], benchmark_load(cells[0]), std::stod(cells[2]), true});
  }
}

}  // namespace

std::vector<measurement> read_measurements() {
  std::vector<measurement> all;
  add_lockhammer(all);
  add_folly(all);
  add_two_cores(all);
  return all;
}

double predict(const measurement& wanted, bool is_quick) {
  point load = wanted.load;
  if (is_quick) {
    load.rounds = std::max(1000 / load.threads, 20);
    load.duration = 16e6;
  }
  const double time = simulate(load).time_each;
  if (!wanted.is_ratio) return time;
  load.lock = "glibc";
  return simulate(load).time_each / time;
}

}  // namespace simulator
