// spinpark's fibers beside Boost.Fiber's and plain threads.
#include <condition_variable>
#include <deque>
#include <fstream>
#include <latch>
#include <mutex>
#include <optional>

#include "task_trial.hpp"

#include <boost/fiber/algo/work_stealing.hpp>
#include <boost/fiber/buffered_channel.hpp>
#include <boost/fiber/condition_variable.hpp>
#include <boost/fiber/fiber.hpp>
#include <boost/fiber/mutex.hpp>
#include <boost/fiber/operations.hpp>
#include <boost/fiber/pooled_fixedsize_stack.hpp>

namespace bench {
namespace {

constexpr int crowd = 1000;
constexpr std::size_t channel_slots = 64;

struct spinpark_side : spinpark_fibers<> {
  using mutex = spinpark::mutex;
  struct channel : spinpark::sched::channel<std::uint64_t> {
    channel() : spinpark::sched::channel<std::uint64_t>(channel_slots) {}
  };
  static void yield() { spinpark::sched::yield(); }
  static auto spawn(auto body) { return pool->spawn(body); }
};

struct boost_side {
  using mutex = boost::fibers::mutex;

  class channel {
   public:
    bool push(std::uint64_t value) { return queue_.push(value) == success; }
    std::optional<std::uint64_t> pop() {
      std::uint64_t value = 0;
      return queue_.pop(value) == success ? std::optional(value) : std::nullopt;
    }
    void close() { queue_.close(); }

   private:
    static constexpr auto success = boost::fibers::channel_op_status::success;
    boost::fibers::buffered_channel<std::uint64_t> queue_{channel_slots};
  };

  // One worker keeps the default scheduler, which is the faster. Several steal work.
  static void run(int workers, int tasks, const std::function<void(int)>& body) {
    boost::fibers::mutex guard;
    boost::fibers::condition_variable ended;
    int running = tasks;
    std::latch finished(workers);
    plain_threads::run(0, workers, [&](int worker) {
      if (workers > 1) {
        boost::fibers::use_scheduling_algorithm<boost::fibers::algo::work_stealing>(
            static_cast<std::uint32_t>(workers));
      }
      for (int index = worker; index < tasks; index += workers) {
        boost::fibers::fiber([&, index] {
          body(index);
          const std::lock_guard held(guard);
          if (--running == 0) ended.notify_all();
        }).detach();
      }
      {
        std::unique_lock held(guard);
        ended.wait(held, [&] { return running == 0; });
      }
      finished.arrive_and_wait();  // A thread's queue must outlive the others' stealing.
    });
  }

  static void pause() { boost::this_fiber::sleep_for(start_up_pause); }
  static void yield() { boost::this_fiber::yield(); }
  static auto spawn(auto body) { return boost::fibers::fiber(body); }
};

struct boost_pooled_side : boost_side {
  static auto spawn(auto body) {
    static boost::fibers::pooled_fixedsize_stack stacks;
    return boost::fibers::fiber(std::allocator_arg, stacks, body);
  }
};

struct thread_side : plain_threads {
  using mutex = std::mutex;

  class channel {
   public:
    bool push(std::uint64_t value) {
      std::unique_lock held(mutex_);
      not_full_.wait(held, [&] { return is_closed_ || values_.size() < channel_slots; });
      if (is_closed_) return false;
      values_.push_back(value);
      not_empty_.notify_one();
      return true;
    }

    std::optional<std::uint64_t> pop() {
      std::unique_lock held(mutex_);
      not_empty_.wait(held, [&] { return is_closed_ || !values_.empty(); });
      if (values_.empty()) return std::nullopt;
      const std::uint64_t value = values_.front();
      values_.pop_front();
      not_full_.notify_one();
      return value;
    }

    void close() {
      const std::lock_guard held(mutex_);
      is_closed_ = true;
      not_full_.notify_all();
      not_empty_.notify_all();
    }

   private:
    std::mutex mutex_;
    std::condition_variable not_full_;
    std::condition_variable not_empty_;
    std::deque<std::uint64_t> values_;
    bool is_closed_ = false;
  };

  static void yield() { std::this_thread::yield(); }
  static auto spawn(auto body) { return std::thread(body); }
};

template <class Side>
sample yield_in_turn(const sample_settings& settings, int workers, int tasks) {
  task_trial trial(tasks);
  return trial.run<Side>(settings, workers, [&](int task) {
    for (; trial.running(); trial.count_operation(task)) Side::yield();
  });
}

template <class Side>
sample spawn_and_join(const sample_settings& settings, int batch) {
  task_trial trial(1);
  std::atomic<std::uint64_t> ran{0};
  const auto child = [&] { ran.fetch_add(1, std::memory_order_relaxed); };
  sample figures = trial.run<Side>(settings, 1, [&](int task) {
    std::vector<decltype(Side::spawn(child))> children(static_cast<std::size_t>(batch));
    while (trial.running()) {
      for (auto& each : children) each = Side::spawn(child);
      for (auto& each : children) {
        each.join();
        trial.count_operation(task);
      }
    }
  });
  check_counter(ran, trial.operations());
  return figures;
}

// Without a yield somewhere, only as many fibers as workers would ever ask for the lock.
template <class Side>
sample share_a_mutex(const sample_settings& settings, bool yields_while_holding) {
  task_trial trial(crowd);
  struct alignas(isolated) {
    typename Side::mutex mutex;
    std::uint64_t counter = 0;
  } shared;
  sample figures = trial.run<Side>(settings, 2, [&](int task) {
    for (; trial.running(); trial.count_operation(task)) {
      shared.mutex.lock();
      ++shared.counter;
      if (yields_while_holding) Side::yield();
      shared.mutex.unlock();
      Side::yield();
    }
  });
  check_counter(shared.counter, trial.operations());
  return figures;
}

template <class Side>
sample share_a_channel(const sample_settings& settings) {
  task_trial trial(crowd);
  typename Side::channel queue;
  std::atomic<std::uint64_t> sum_pushed{0};
  std::atomic<std::uint64_t> sum_popped{0};
  std::atomic<int> producers{crowd / 2};
  sample figures = trial.run<Side>(settings, 2, [&](int task) {
    std::uint64_t sum = 0;
    if (task < crowd / 2) {
      for (std::uint64_t value = 1; trial.running() && queue.push(value); ++value) sum += value;
      sum_pushed += sum;
      if (--producers == 0) queue.close();
    } else {
      for (; const auto value = queue.pop(); trial.count_operation(task)) sum += *value;
      sum_popped += sum;
    }
  });
  check_counter(sum_popped, sum_pushed);
  return figures;
}

double status_kib(const std::string& field) {
  std::ifstream status("/proc/self/status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with(field)) return std::stod(line.substr(field.size()));
  }
  throw std::runtime_error("/proc/self/status has no " + field);
}

template <class Side>
sample idle_memory() {
  constexpr int tasks = 5000;
  typename Side::channel never_filled;
  std::atomic<int> started{0};
  const double resident_before = status_kib("VmRSS:");
  const double tables_before = status_kib("VmPTE:");
  std::thread launcher = start_thread([&] {
    Side::run(2, tasks, [&](int /*task*/) {
      ++started;
      static_cast<void>(never_filled.pop());
    });
  });
  // The last pause is for the last task to finish blocking.
  for (bool all = false; !all; plain_threads::pause()) all = started == tasks;
  sample figures{{"resident_kib", (status_kib("VmRSS:") - resident_before) / tasks},
                 {"page_table_kib", (status_kib("VmPTE:") - tables_before) / tasks}};
  never_filled.close();
  launcher.join();
  return figures;
}

template <class Side, class Play>
contestant entrant(const char* name, Play play) {
  return {name, [play](const sample_settings& settings) { return play(Side{}, settings); }};
}

// `play(side, settings)` takes one sample.
template <class Play>
workload race(const char* name, const char* description, double least_ratio, Play play) {
  return {{name,
           description,
           "boost-fiber",
           task_trial::columns(),
           {{"spinpark-fibers", ratio_metric, least_ratio}}},
          {entrant<boost_side>("boost-fiber", play), entrant<thread_side>("threads", play),
           entrant<spinpark_side>("spinpark-fibers", play)}};
}

workload yield_race(const char* name, const char* description, int workers, int tasks) {
  return race(name, description, 1.5, [=](auto side, const sample_settings& settings) {
    return yield_in_turn<decltype(side)>(settings, workers, tasks);
  });
}

workload spawn_race(const char* name, const char* description, int batch) {
  const auto play = [=](auto side, const sample_settings& settings) {
    return spawn_and_join<decltype(side)>(settings, batch);
  };
  workload made = race(name, description, 2, play);
  made.contestants.push_back(entrant<boost_pooled_side>("boost-fiber-pooled", play));
  made.info.baseline = "boost-fiber-pooled";  // By default it pays for malloc's page faults.
  return made;
}

workload mutex_race(const char* name, const char* description, bool yields_while_holding) {
  return race(name, description, 2, [=](auto side, const sample_settings& settings) {
    return share_a_mutex<decltype(side)>(settings, yields_while_holding);
  });
}

workload memory_race() {
  workload made = race(
      "fiber-memory", "memory for each of 5000 tasks that wait on a channel", 0,
      [](auto side, const sample_settings& /*settings*/) { return idle_memory<decltype(side)>(); });
  made.info.columns = {{"resident_kib", "resident", "KiB"},
                       {"page_table_kib", "page tables", "KiB"}};
  made.info.targets = {{"spinpark-fibers", "resident_kib", 12, /*at_most=*/true}};
  return made;
}

std::vector<workload> fiber_workloads() {
  return {yield_race("fiber-yield", "10 tasks yield, 1 worker", 1, 10),
          yield_race("fiber-yield-crowd", "1000 tasks yield, 2 workers", 2, crowd),
          spawn_race("fiber-spawn", "spawn a task and join it, 1 worker", 1),
          spawn_race("fiber-spawn-batch", "spawn 100 tasks and join them, 1 worker", 100),
          mutex_race("fiber-mutex", "1000 tasks lock, unlock and yield, 2 workers", false),
          mutex_race("fiber-mutex-held", "the same, also yielding with the lock held", true),
          race("fiber-channel", "500 tasks push and 500 pop through 64 slots, 2 workers", 2,
               [](auto side, const sample_settings& settings) {
                 return share_a_channel<decltype(side)>(settings);
               }),
          memory_race()};
}

const family fibers_family(70, fiber_workloads);

}  // namespace
}  // namespace bench
