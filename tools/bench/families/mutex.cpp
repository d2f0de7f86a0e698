// Mutexes alone, from uncontended to long holds.
#include <array>
#include <chrono>
#include <random>
#include <thread>

#include "machine.hpp"
#include "mutex_contestants.hpp"

namespace bench {
namespace {

constexpr std::size_t cache_line = 64;

template <class Locks>
struct alignas(cache_line) guarded_counter {
  typename Locks::mutex mutex;
  std::uint64_t count = 0;

  void increment(worker& self) {
    const std::int64_t began = self.begin_wait();
    const std::lock_guard held(mutex);
    self.end_wait(began);
    ++count;
  }
};

// Zero threads means the main thread of a process that never had another.
template <class Locks>
void empty_sections(Locks /*locks*/, trial& current, int threads) {
  alignas(isolated) guarded_counter<Locks> shared;
  const auto loop = [&](worker& self) {
    while (self.running()) {
      shared.increment(self);
      self.count_operation();
    }
  };
  const std::uint64_t operations =
      threads == 0 ? current.run_without_threads(loop) : current.run({{threads, loop}})[0];
  check_counter(shared.count, operations);
}

template <class Locks>
void random_locks(Locks /*locks*/, trial& current, int threads) {
  constexpr std::size_t lock_count = 1024;
  std::vector<guarded_counter<Locks>> counters(lock_count);
  const auto loop = [&](worker& self) {
    std::minstd_rand random(static_cast<unsigned>(self.index()) + 1);
    while (self.running()) {
      counters[random() % lock_count].increment(self);
      self.count_operation();
    }
  };
  const std::uint64_t operations = current.run({{threads, loop}})[0];
  std::uint64_t total = 0;
  for (const auto& counter : counters) total += counter.count;
  check_counter(total, operations);
}

struct section_shape {
  double inside_ns = 0;
  double outside_ns = 0;
  std::size_t lines_written = 0;  // Besides the lock's own.
};

template <class Locks>
void working_sections(Locks /*locks*/, trial& current, int threads, section_shape shape) {
  struct alignas(cache_line) line {
    std::uint64_t value = 0;
  };
  alignas(isolated) guarded_counter<Locks> shared;
  std::vector<line> lines(shape.lines_written);
  const auto loop = [&](worker& self) {
    const std::uint64_t inside = current.steps_for(shape.inside_ns);
    const std::uint64_t outside = current.steps_for(shape.outside_ns);
    std::uint64_t value = 0;
    while (self.running()) {
      {
        const std::int64_t began = self.begin_wait();
        const std::lock_guard held(shared.mutex);
        self.end_wait(began);
        // Starting from protected data keeps the processor from doing this work ahead of the lock.
        value = work(value + ++shared.count, inside);
        for (line& written : lines) written.value += value;
      }
      value = work(value, outside);
      self.count_operation();
    }
  };
  const std::uint64_t operations = current.run({{threads, loop}})[0];
  check_counter(shared.count, operations);
}

// Of random lengths, so that a lock which is mostly free has a queue now and then.
template <class Locks>
void uneven_sections(Locks /*locks*/, trial& current, int threads, section_shape mean) {
  alignas(isolated) guarded_counter<Locks> shared;
  const auto loop = [&](worker& self) {
    std::minstd_rand random(static_cast<unsigned>(self.index()) + 1);
    const auto steps_around = [&](double mean_ns) {
      return current.steps_for(std::exponential_distribution<>(1 / mean_ns)(random));
    };
    while (self.running()) {
      const std::uint64_t inside = steps_around(mean.inside_ns);
      {
        const std::int64_t began = self.begin_wait();
        const std::lock_guard held(shared.mutex);
        self.end_wait(began);
        work(++shared.count, inside);
      }
      work(inside, steps_around(mean.outside_ns));
      self.count_operation();
    }
  };
  const std::uint64_t operations = current.run({{threads, loop}})[0];
  check_counter(shared.count, operations);
}

template <class Locks>
void yielding_holders(Locks /*locks*/, trial& current, int threads) {
  std::array<guarded_counter<Locks>, 4> counters;
  const auto loop = [&](worker& self) {
    std::minstd_rand random(static_cast<unsigned>(self.index()) + 1);
    while (self.running()) {
      guarded_counter<Locks>& chosen = counters[random() % counters.size()];
      const std::int64_t began = self.begin_wait();
      const std::lock_guard held(chosen.mutex);
      self.end_wait(began);
      ++chosen.count;
      std::this_thread::yield();
      self.count_operation();
    }
  };
  const std::uint64_t operations = current.run({{threads, loop}})[0];
  std::uint64_t total = 0;
  for (const auto& counter : counters) total += counter.count;
  check_counter(total, operations);
}

template <class Locks>
void occasional_visits(Locks /*locks*/, trial& current) {
  alignas(isolated) guarded_counter<Locks> shared;
  const auto visitor = [&](worker& self) {
    while (self.running()) {
      shared.increment(self);
      self.count_operation();
      std::this_thread::sleep_for(std::chrono::microseconds(100));
    }
  };
  const auto holder = [&](worker& self) {
    const std::uint64_t hold = current.steps_for(100'000);
    while (self.running()) {
      const std::lock_guard held(shared.mutex);
      work(++shared.count, hold);
      self.count_operation();
    }
  };
  const std::vector<std::uint64_t> operations = current.run({{1, visitor}, {1, holder}});
  check_counter(shared.count, operations[0] + operations[1]);
}

std::string on_threads(const std::string& description, int threads) {
  return description + ", " + std::to_string(threads) + " threads";
}

workload empty_workload(const char* name, const std::string& description,
                        const std::vector<double>& target_ratios, int threads) {
  return mutex_workload(name, description, target_ratios, [threads](auto locks, trial& current) {
    empty_sections(locks, current, threads);
  });
}

workload hot_workload(const char* name, int threads) {
  workload hot =
      empty_workload(name, on_threads("one lock, empty critical section", threads), {2}, threads);
  hot.reference = "uncontended";
  hot.info.columns.push_back({of_reference_metric, "vs uncontended", "x"});
  return hot;
}

workload crowded_workload(const char* name, int threads) {
  workload hot = hot_workload(name, threads);
  hot.info.targets.push_back({preload_name, ratio_metric, 2.7});
  hot.info.targets.push_back({preload_name, of_reference_metric, 0.85});
  return hot;
}

workload working_workload(const char* name, const char* description,
                          const std::vector<double>& target_ratios, section_shape shape) {
  const int threads = scaled_threads(8);
  return mutex_workload(
      name, on_threads(description, threads), target_ratios,
      [=](auto locks, trial& current) { working_sections(locks, current, threads, shape); });
}

std::vector<workload> mutex_workloads() {
  workload long_holds = working_workload("hold-200us", "200 us inside", {0.95}, {200'000, 0, 0});
  long_holds.info.targets.push_back(
      {.contestant = preload_name, .metric = cores_metric, .bound = 1.15, .at_most = true});
  long_holds.info.targets.push_back({preload_name, share_metric, 0.5});

  workload uncontended =
      empty_workload("uncontended", "one thread's own lock, in a threaded process", {0.97, 1.1}, 1);
  // std::mutex is an inline wrapper of the baseline's calls.
  uncontended.info.targets.push_back({linked_name, ratio_metric, 1.2});

  const int threads = scaled_threads(8);
  return {
      uncontended,
      empty_workload("uncontended-unthreaded", "one lock, in a process that never made a thread",
                     {0.97, 1.1}, 0),
      mutex_workload("random-locks", on_threads("1,024 locks picked at random", threads), {0.97},
                     [=](auto locks, trial& current) { random_locks(locks, current, threads); }),
      hot_workload("hot-1x", scaled_threads(2)),
      crowded_workload("hot-4x", scaled_threads(8)),
      crowded_workload("hot-32x", scaled_threads(64)),
      working_workload("hold-70ns", "70 ns inside, writing 4 cache lines, 200 ns outside",
                       {1.2, 1.5}, {70, 200, 4}),
      working_workload("hold-1us", "1 us inside, 2 us outside", {1}, {1'000, 2'000, 0}),
      mutex_workload("hold-20us",
                     on_threads("20 us inside and 100 us outside, on average", threads), {0.97},
                     [=](auto locks, trial& current) {
                       uneven_sections(locks, current, threads, {20'000, 100'000});
                     }),
      long_holds,
      mutex_workload(
          "hold-yielding", on_threads("one of 4 locks, held across a yield", threads), {0.97},
          [=](auto locks, trial& current) { yielding_holders(locks, current, threads); }),
      mutex_workload("visitor",
                     "visits by an occasional thread while another re-takes 100 us holds", {3},
                     [](auto locks, trial& current) { occasional_visits(locks, current); })};
}

const family mutex_family(10, mutex_workloads);

}  // namespace
}  // namespace bench
