// Timing many tasks that may be fibers, so that only the whole process's CPU time is known.
#pragma once

#include <pthread.h>

#include <atomic>
#include <chrono>
#include <cstdint>
#include <functional>
#include <thread>
#include <vector>

#include <spinpark/sched.hpp>

#include "sample_process.hpp"
#include "trial.hpp"

namespace bench {

class task_trial {
 public:
  explicit task_trial(int tasks) : counters_(static_cast<std::size_t>(tasks)) {}

  [[nodiscard]] bool running() const { return running_.load(std::memory_order_relaxed); }

  void count_operation(int task) {
    std::atomic<std::uint64_t>& count = counters_[static_cast<std::size_t>(task)].operations;
    count.store(count.load(std::memory_order_relaxed) + 1, std::memory_order_relaxed);
  }

  [[nodiscard]] std::uint64_t operations() const {
    std::uint64_t total = 0;
    for (const counter& each : counters_) total += each.operations.load(std::memory_order_relaxed);
    return total;
  }

  // Runs `body(index)` as each task of `Runtime`. The clock starts once all of them have.
  template <class Runtime>
  sample run(const sample_settings& settings, int workers, const std::function<void(int)>& body) {
    const auto tasks = static_cast<int>(counters_.size());
    std::atomic<int> started{0};
    std::thread launcher = start_thread([&] {
      Runtime::run(workers, tasks, [&](int index) {
        ++started;
        while (started < tasks) Runtime::pause();
        body(index);
      });
    });
    while (started < tasks) sleep_seconds(0.001);
    sleep_seconds(settings.seconds / 5);
    const snapshot first = take_snapshot();
    sleep_seconds(settings.seconds);
    const snapshot last = take_snapshot();
    running_ = false;
    launcher.join();

    const double done = std::max(1.0, static_cast<double>(last.operations - first.operations));
    const auto wall_ns = static_cast<double>(last.wall_ns - first.wall_ns);
    const auto cpu_ns = static_cast<double>(last.cpu_ns - first.cpu_ns);
    return {{rate_metric, done / wall_ns * 1e9},
            {"cpu_ns_per_operation", cpu_ns / done},
            {cores_metric, cpu_ns / wall_ns}};
  }

  static std::vector<column> columns() {
    std::vector<column> all = trial_columns();
    all.resize(3);  // Throughput and CPU use. Waits are not timed.
    return all;
  }

 private:
  struct alignas(isolated) counter {
    std::atomic<std::uint64_t> operations{0};
  };

  struct snapshot {
    std::int64_t wall_ns;
    std::uint64_t operations;
    std::int64_t cpu_ns;
  };

  [[nodiscard]] snapshot take_snapshot() const {
    return {now_ns(), operations(), now_ns(CLOCK_PROCESS_CPUTIME_ID)};
  }

  static void sleep_seconds(double seconds) {
    std::this_thread::sleep_for(std::chrono::duration<double>(seconds));
  }

  std::vector<counter> counters_;
  alignas(isolated) std::atomic<bool> running_{true};
};

// How long a task sleeps between looks while the others start.
inline constexpr std::chrono::milliseconds start_up_pause{10};

struct plain_threads {
  static void run(int /*workers*/, int tasks, const std::function<void(int)>& body) {
    std::vector<std::thread> threads(static_cast<std::size_t>(tasks));
    // Thousands of tasks that poll for the rest would starve the thread that is creating those.
    pthread_barrier_t all_exist;
    pthread_barrier_init(&all_exist, nullptr, static_cast<unsigned>(tasks));
    int index = 0;
    for (std::thread& each : threads) {
      each = start_thread([&, own = index++] {
        pthread_barrier_wait(&all_exist);
        body(own);
      });
    }
    for (std::thread& each : threads) each.join();
    pthread_barrier_destroy(&all_exist);
  }
  static void pause() { std::this_thread::sleep_for(start_up_pause); }
};

template <spinpark::sched::io_backend Backend = spinpark::sched::io_backend::automatic>
struct spinpark_fibers {
  static inline spinpark::sched::scheduler* pool = nullptr;

  static void run(int workers, int tasks, const std::function<void(int)>& body) {
    spinpark::sched::scheduler own(static_cast<std::size_t>(workers), {.backend = Backend});
    pool = &own;
    for (int index = 0; index < tasks; ++index) own.spawn(std::cref(body), index).detach();
  }
  static void pause() { spinpark::sched::sleep_for(start_up_pause); }
};

}  // namespace bench
