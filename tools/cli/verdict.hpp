// What `spinpark compare` concludes from its timings.
#pragma once

#include <cstddef>
#include <string>
#include <vector>

#include "lock_use.hpp"

namespace spinpark::cli {

inline constexpr std::size_t fewest_rounds = 3;

struct contestant {
  std::string name;
  std::vector<double> wall{};  // Nanoseconds, one a round.
  std::vector<double> cpu{};
  std::string failure{};  // Empty unless a run failed, which voids the others.
};

// The table and the verdict. The first contestant is glibc, and the others are policies. Those that
// did not fail have all run the same rounds, `fewest_rounds` or more.
std::string judge(const std::vector<contestant>& contestants);

// The verdict on a program whose use of the locks is negligible.
std::string judge_idle(const lock_use& use);

}  // namespace spinpark::cli
