// How far the simulator is from the measurements, and the search for parameters that bring it near.
#include <algorithm>
#include <cmath>
#include <cstdio>

#include "reports.hpp"

namespace simulator {
namespace {

double error_of(const comparison& row) { return row.simulated / row.measured.value - 1; }

struct bounds {
  double median;
  double ninth_decile;
  double worst;
};

constexpr double any = 1e9;

template <class IsWanted>
void print_summary(const std::vector<comparison>& rows, const std::string& name, bounds most,
                   IsWanted is_wanted) {
  std::vector<double> errors;
  for (const comparison& row : rows) {
    if (is_wanted(row.measured)) errors.push_back(std::abs(error_of(row)));
  }
  if (errors.empty()) return;
  std::ranges::sort(errors);
  const bounds found{errors[errors.size() / 2], errors[(errors.size() * 9 - 1) / 10],
                     errors.back()};
  const bool holds = found.median <= most.median && found.ninth_decile <= most.ninth_decile &&
                     found.worst <= most.worst;
  std::printf("%-22s %6zu %7.0f%% %7.0f%% %7.0f%%%s\n", name.c_str(), errors.size(),
              100 * found.median, 100 * found.ninth_decile, 100 * found.worst,
              holds ? "" : "  out of bounds");
}

// Like a square for small errors and linear for large ones, so that an odd row cannot rule the fit.
double misfit(std::vector<measurement>& known, const hardware& machine) {
  constexpr double small_error = 0.1;
  double sum = 0;
  for (measurement& each : known) {
    each.load.machine = machine;
    sum += std::hypot(std::log(predict(each, /*is_quick=*/true) / each.value), small_error) -
           small_error;
  }
  return sum / static_cast<double>(known.size());
}

}  // namespace

void print_errors(const std::vector<comparison>& rows) {
  std::printf("%-17s %-9s %-19s %7s %10s %10s %6s\n", "source", "machine", "row", "threads",
              "measured", "simulated", "error");
  for (const comparison& row : rows) {
    const measurement& measured = row.measured;
    std::printf("%-17s %-9s %-19s %7d %10.2f %10.2f %+5.0f%%%s\n", measured.source.c_str(),
                std::string(measured.load.machine.name).c_str(), measured.label.c_str(),
                measured.load.threads, measured.value, row.simulated, 100 * error_of(row),
                measured.is_held_out ? "  held out" : "");
  }
  std::printf("Figures are ns for each operation, or the preload's speed over glibc's.\n\n");
  std::printf("%-22s %6s %8s %8s %8s\n", "errors", "points", "median", "9 in 10", "worst");
  const auto from = [](const std::string& source) {
    return [&source](const measurement& each) { return each.source == source; };
  };
  constexpr bounds spin_locks{0.2, 0.5, any};
  print_summary(rows, lockhammer_source, spin_locks, from(lockhammer_source));
  print_summary(rows, "  held out of the fit", spin_locks,
                [](const measurement& each) { return each.is_held_out; });
  print_summary(rows, folly_source, {any, any, 0.25}, from(folly_source));
  print_summary(rows, two_core_source, {1.0 / 3, any, any}, from(two_core_source));
  print_summary(rows, ratio_source, {any, any, 1.0 / 3}, from(ratio_source));
}

// A search along each parameter in turn, in steps that shrink with each pass.
void print_fit(std::vector<measurement> known, const std::vector<std::string>& names, int passes) {
  hardware best = known.front().load.machine;
  std::erase_if(known, [](const measurement& each) { return each.is_held_out; });
  double least = misfit(known, best);
  const auto improves = [&](double hardware::*value, double factor) {
    hardware tried = best;
    tried.*value *= factor;
    if (tried.owner_occupancy > 1 || tried.reader_occupancy > 1) return false;
    const double found = misfit(known, tried);
    if (found >= least) return false;
    least = found;
    best = tried;
    return true;
  };
  for (int pass = 0; pass < passes; ++pass) {
    const double step = 1 + 0.3 / (pass + 1);
    for (const std::string& name : names) {
      const auto value = parameter_named(name).value;
      const double factor = improves(value, step) ? step : 1 / step;
      for (int moves = 0; moves < 4 && improves(value, factor); ++moves) {
      }
    }
    std::printf("misfit %.3f with", least);
    for (const std::string& name : names) {
      std::printf(" --set %s %.3g", name.c_str(), best.*parameter_named(name).value);
    }
    std::printf("\n");
    std::fflush(stdout);
  }
}

}  // namespace simulator
