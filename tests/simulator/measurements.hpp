// Figures from real machines, each with the simulation that should give it.
#pragma once

#include <string>
#include <vector>

#include "point.hpp"

namespace simulator {

struct measurement {
  std::string source;  // Those of one source are summed up together.
  std::string label;
  point load;
  double value;              // Nanoseconds for each operation,
  bool is_ratio = false;     // or the lock's speed over glibc's.
  bool is_held_out = false;  // From the fit.
};

inline const std::string lockhammer_source = "lockhammer";
inline const std::string folly_source = "folly, glibc";
inline const std::string two_core_source = "two cores, glibc";
inline const std::string ratio_source = "two cores, ratio";

// From the files in data/.
std::vector<measurement> read_measurements();

// A quick prediction is a little noisier.
double predict(const measurement& wanted, bool is_quick);

}  // namespace simulator
