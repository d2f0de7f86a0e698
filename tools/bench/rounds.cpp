#include "rounds.hpp"

#include <unistd.h>

#include <algorithm>
#include <iostream>
#include <stdexcept>

#include "machine.hpp"
#include "sample_process.hpp"
#include "work.hpp"

namespace bench {
namespace {

class progress_line {
 public:
  explicit progress_line(const run_plan& plan) {
    for (const workload& row : plan.workloads) {
      total_ += static_cast<std::int64_t>(row.contestants.size()) *
                std::min(plan.rounds, row.most_rounds);
    }
  }

  void begin_sample(const std::string& workload_name, const std::string& contestant_name) {
    const std::int64_t done = begun_++;
    if (!shown_) return;
    std::cerr << erase_line << '[' << begun_ << '/' << total_;
    if (done > 0) {
      std::cerr << ", " << (now_ns() - began_) / done * (total_ - done) / 1'000'000'000
                << " s left";
    }
    std::cerr << "] " << workload_name << ": " << contestant_name;
  }

  void erase() const {
    if (shown_) std::cerr << erase_line;
  }

 private:
  static constexpr const char* erase_line = "\r\033[K";

  bool shown_ = isatty(STDERR_FILENO) != 0;
  std::int64_t began_ = now_ns();
  std::int64_t begun_ = 0;
  std::int64_t total_ = 0;
};

void run_round(const run_plan& plan, const workload& row, std::size_t round,
               workload_result& outcome, progress_line& progress) {
  if (round >= static_cast<std::size_t>(row.most_rounds)) return;
  for (std::size_t turn = 0; turn < row.contestants.size(); ++turn) {
    // The order rotates, so that nobody always runs first.
    const std::size_t index = (turn + round) % row.contestants.size();
    contestant_result& entrant = outcome.contestants[index];
    progress.begin_sample(row.info.name, entrant.name);
    if (!entrant.failure.empty()) continue;
    try {
      const contestant& runner = row.contestants[index];
      entrant.samples.push_back(runner.starts_own_process
                                    ? runner.run(plan.settings)
                                    : take_sample(row.info.name, runner, plan.settings));
    } catch (const std::runtime_error& error) {
      entrant.failure = error.what();
      progress.erase();
      std::cerr << "spinpark-bench: " << row.info.name << ": " << entrant.name << ": "
                << entrant.failure << '\n';
    }
  }
}

// Keeps `over`'s metric divided by `under`'s, round by round, as `entrant`'s `name`.
void add_quotients(contestant_result& entrant, const char* name, const std::string& metric,
                   const contestant_result& over, const contestant_result& under) {
  if (!over.failure.empty() || !under.failure.empty()) return;
  for (std::size_t round = 0; round < entrant.samples.size(); ++round) {
    const double divisor = under.samples[round].at(metric);
    if (divisor > 0) entrant.samples[round][name] = over.samples[round].at(metric) / divisor;
  }
}

void add_ratios(workload_result& row, const workload_result* reference) {
  const contestant_result* baseline = find_contestant(row, row.info.baseline);
  const std::string& metric = row.info.columns.front().metric;
  for (contestant_result& entrant : row.contestants) {
    if (const auto* same =
            reference != nullptr ? find_contestant(*reference, entrant.name) : nullptr) {
      add_quotients(entrant, of_reference_metric, metric, entrant, *same);
    }
    if (baseline == nullptr) continue;
    if (is_program(row)) {
      add_quotients(entrant, speed_metric, wall_metric, *baseline, entrant);
      add_quotients(entrant, cpu_ratio_metric, cpu_metric, entrant, *baseline);
    } else {
      add_quotients(entrant, ratio_metric, metric, entrant, *baseline);
    }
  }
}

}  // namespace

results run_rounds(const run_plan& plan) {
  results run{describe_machine(), plan.rounds, plan.settings.seconds, {}};
  for (const workload& row : plan.workloads) {
    run.workloads.push_back({row.info, {}});
    for (const contestant& entrant : row.contestants) {
      run.workloads.back().contestants.push_back({entrant.name, {}, {}});
    }
  }

  // Rounds are the outer loop, so that a slow spell of the machine cannot take a whole workload.
  progress_line progress(plan);
  for (std::size_t round = 0; round < static_cast<std::size_t>(plan.rounds); ++round) {
    for (std::size_t index = 0; index < plan.workloads.size(); ++index) {
      run_round(plan, plan.workloads[index], round, run.workloads[index], progress);
    }
  }
  progress.erase();
  for (std::size_t index = 0; index < plan.workloads.size(); ++index) {
    const workload_result* reference = nullptr;
    for (const workload_result& other : run.workloads) {
      if (other.info.name == plan.workloads[index].reference) reference = &other;
    }
    add_ratios(run.workloads[index], reference);
  }
  return run;
}

}  // namespace bench
