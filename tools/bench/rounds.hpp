// Interleaving the contestants' samples.
#pragma once

#include <vector>

#include "catalog.hpp"
#include "results.hpp"

namespace bench {

struct run_plan {
  std::vector<workload> workloads;
  sample_settings settings;
  int rounds = 0;
};

// Shows progress if standard error is a terminal. A contestant that fails on a workload is
// recorded as failed, and sits out that workload's later rounds.
results run_rounds(const run_plan& plan);

}  // namespace bench
