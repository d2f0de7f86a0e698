// Running a workload's threads for a fixed time, and measuring them from outside.
#pragma once

#include <atomic>
#include <cstdint>
#include <functional>
#include <vector>

#include "catalog.hpp"
#include "wait_histogram.hpp"
#include "work.hpp"

namespace bench {

// Two lines, because processors prefetch them in pairs.
inline constexpr std::size_t isolated = 128;

// One thread's view of a trial.
class alignas(isolated) worker {
 public:
  [[nodiscard]] int index() const { return index_; }  // Within its role.
  [[nodiscard]] bool running() const { return running_.load(std::memory_order_relaxed); }

  void count_operation() { operations_.store(operations() + 1, std::memory_order_relaxed); }

  // These read the clock only in the trial that times waits.
  [[nodiscard]] std::int64_t begin_wait() const { return times_waits_ ? now_ns() : 0; }
  void end_wait(std::int64_t began) {
    if (began != 0) [[unlikely]] {
      record_wait(began);
    }
  }

 private:
  friend class trial;

  [[nodiscard]] std::uint64_t operations() const {
    return operations_.load(std::memory_order_relaxed);
  }
  void record_wait(std::int64_t began);

  std::atomic<bool> running_{true};
  std::atomic<std::uint64_t> operations_{0};
  bool times_waits_ = false;
  int index_ = 0;
  wait_histogram waits_;
};

// Threads that run the same loop, until running() is false.
struct role {
  int threads = 1;
  std::function<void(worker&)> loop;
  bool lockstep = false;  // Every thread takes part in, and counts, each operation.
};

class trial {
 public:
  enum class purpose { throughput, waits };

  trial(const sample_settings& settings, purpose aim, sample& figures)
      : settings_(settings), purpose_(aim), figures_(figures) {}

  // The argument that makes work() last `ns`.
  [[nodiscard]] std::uint64_t steps_for(double ns) const;

  // Returns all the operations that each role counted. The first role's are the throughput.
  std::vector<std::uint64_t> run(const std::vector<role>& roles);

  // Runs `loop` on the calling thread, and throws if the process has ever had another.
  std::uint64_t run_without_threads(const std::function<void(worker&)>& loop);

 private:
  struct snapshot;
  static snapshot take_snapshot(const std::vector<worker>& workers,
                                const std::vector<clockid_t>& cpu_clocks);

  [[nodiscard]] double warm_up_seconds() const;
  [[nodiscard]] double measured_seconds() const;
  void record_throughput(const std::vector<role>& roles, const snapshot& first,
                         const snapshot& last);
  void record_waits(const std::vector<worker>& workers);

  const sample_settings& settings_;
  purpose purpose_;
  sample& figures_;
};

// Sets up shared state, runs a trial on it, and checks the state.
using scenario = std::function<void(trial&)>;

// Plays the scenario twice, for throughput and then for waits, so that reading the clock does not
// distort throughput.
sample measure(const sample_settings& settings, const scenario& play);

// The columns for what measure() returns.
std::vector<column> trial_columns();
inline constexpr const char* cores_metric = "cores_busy";
inline constexpr const char* share_metric = "least_share";

// Throws unless the counter that the lock protects agrees with the threads' own counts.
void check_counter(std::uint64_t counter, std::uint64_t expected);

}  // namespace bench
