// The programs of the suite.
#pragma once

#include "stage.hpp"

namespace bench {

inline constexpr double no_loss = 0.97;
inline constexpr double paced = 0;  // As a target: the program sets its own pace, so it has none.

struct program {
  std::string name;
  std::string description;
  double target_speed;  // Over glibc's, in the normal condition.
  // Measures once, and throws if the result is wrong.
  std::function<void(program_run&)> play;
  bool is_server = false;  // Its start is not measured.
};

std::vector<program> all_programs();

}  // namespace bench
