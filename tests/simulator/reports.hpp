// The commands, each of which prints a report.
#pragma once

#include <string>
#include <vector>

#include "measurements.hpp"

namespace simulator {

// What the command line changes in each machine that a command uses.
struct adjustments {
  double futex_factor = 1;
  double transfer_factor = 1;
  std::vector<std::pair<std::string, double>> settings;

  [[nodiscard]] hardware applied_to(hardware machine) const {
    for (const auto& [name, value] : settings) machine.*parameter_named(name).value = value;
    return machine.scaled(futex_factor, transfer_factor);
  }
};

struct comparison {
  measurement measured;
  double simulated;
};

void print_errors(const std::vector<comparison>& rows);
void write_chart(const std::vector<comparison>& rows, const std::string& path);

// The measurements are those of one machine.
void print_fit(std::vector<measurement> known, const std::vector<std::string>& names, int passes);

struct target_choice {
  std::vector<std::string> machines;  // Each of these is all, if empty.
  std::vector<std::string> loads;
  std::vector<int> threads;
  bool varies_costs = false;
  unsigned seed = 1;
};

std::string target_load_names();
void print_targets(const target_choice& chosen, const adjustments& changes);

}  // namespace simulator
