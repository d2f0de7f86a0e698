// Whether one waiter costs more when there are many: the CPU time that each spends, from joining a
// crowd to leaving it, in crowds of three sizes.
#include <pthread.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <chrono>
#include <cmath>
#include <system_error>
#include <thread>

#include "mutex_contestants.hpp"
#include "sample_process.hpp"

namespace bench {
namespace {

constexpr std::array crowd_sizes{100, 1'000, 10'000};

std::string cost_metric(int size) { return "cpu_ns_at_" + std::to_string(size); }

template <class Action>
std::int64_t cpu_time_of(const Action& action) {
  const std::int64_t before = now_ns(CLOCK_THREAD_CPUTIME_ID);
  action();
  return now_ns(CLOCK_THREAD_CPUTIME_ID) - before;
}

// One wait by every thread of a crowd. The leader prepares it, and ends it once all have arrived.
struct episode {
  pthread_locks::mutex mutex;
  pthread_locks::condition condition;
  int size = 0;
  std::int64_t start = 0;
  std::atomic<int> arrived{0};
  std::atomic<int> served{0};
  bool is_open = false;
};

struct script {
  void (*prepare)(episode&);
  void (*wait)(episode&);
  void (*end)(episode&);
  void (*clean_up)(episode&);
};

void nothing(episode& /*shared*/) {}
void lock(episode& shared) { shared.mutex.lock(); }
void unlock(episode& shared) { shared.mutex.unlock(); }

void acquire_once(episode& shared) {
  ++shared.arrived;
  const std::lock_guard held(shared.mutex);
  ++shared.served;
}

// The deadlines come after all have queued, one at a time, in an order unlike that of the queue.
void time_out(episode& shared) {
  constexpr std::int64_t ns_to_gather_one = 20'000;
  constexpr std::int64_t ns_between_deadlines = 10'000;
  constexpr std::int64_t stride = 7919;  // A prime, so that each place is used once.
  const int index = shared.arrived++;
  const std::int64_t end = shared.start + shared.size * ns_to_gather_one +
                           index * stride % shared.size * ns_between_deadlines;
  const timespec when{end / 1'000'000'000, end % 1'000'000'000};
  if (pthread_mutex_clocklock(&shared.mutex.native, CLOCK_MONOTONIC, &when) == ETIMEDOUT) {
    ++shared.served;
  }
}

void await_broadcast(episode& shared) {
  std::unique_lock held(shared.mutex);
  ++shared.arrived;
  while (!shared.is_open) shared.condition.wait(held);
  ++shared.served;
}

void broadcast(episode& shared) {
  const std::lock_guard held(shared.mutex);
  shared.is_open = true;
  shared.condition.notify_all();
}

// A count that threads wait on without a futex, so that idle ones are not in the kernel's table.
class tickets {
 public:
  tickets() {
    if (pipe(ends_.data()) != 0) throw std::system_error(errno, std::generic_category(), "pipe");
  }
  tickets(const tickets&) = delete;
  tickets& operator=(const tickets&) = delete;
  ~tickets() {
    for (const int end : ends_) close(end);
  }

  void give(int count) const {
    const std::string bytes(static_cast<std::size_t>(count), 't');
    if (write(ends_[1], bytes.data(), bytes.size()) != count) std::abort();
  }

  void take() const {
    char byte = 0;
    if (read(ends_[0], &byte, 1) != 1) std::abort();
  }

 private:
  std::array<int, 2> ends_{};
};

// The same threads serve every size, and the longest idle go first. A hundred threads that played
// again and again would stay in the caches, and be twice as quick with any lock.
class waiting_crowd {
 public:
  explicit waiting_crowd(const script& parts) : parts_(parts) {
    for (std::thread& thread : threads_) thread = start_thread([this] { follow(); });
    await([&] { return idle_ == crowd_sizes.back(); });
  }
  waiting_crowd(const waiting_crowd&) = delete;
  waiting_crowd& operator=(const waiting_crowd&) = delete;
  ~waiting_crowd() {
    current_ = nullptr;
    calls_.give(crowd_sizes.back());
    for (std::thread& thread : threads_) thread.join();
  }

  // The CPU time for each waiter of one episode, the leader's included.
  double cost(int size) {
    episode shared{.mutex{}, .condition{}, .size = size, .start = now_ns()};
    current_ = &shared;
    cpu_ns_ = 0;
    idle_ -= size;
    parts_.prepare(shared);
    calls_.give(size);
    await([&] { return shared.arrived == size; });
    cpu_ns_ += cpu_time_of([&] { parts_.end(shared); });
    await([&] { return idle_ == crowd_sizes.back(); });
    parts_.clean_up(shared);
    check_counter(static_cast<std::uint64_t>(shared.served), static_cast<std::uint64_t>(size));
    return static_cast<double>(cpu_ns_) / size;
  }

 private:
  // The last sleep outlasts the spinning of the last thread to arrive.
  static void await(const std::function<bool()>& is_so) {
    for (bool was_so = false; !was_so;) {
      was_so = is_so();
      std::this_thread::sleep_for(std::chrono::microseconds(500));
    }
  }

  void follow() {
    for (;;) {
      ++idle_;
      calls_.take();
      episode* shared = current_;
      if (shared == nullptr) return;
      cpu_ns_ += cpu_time_of([&] { parts_.wait(*shared); });
    }
  }

  const script parts_;
  tickets calls_;
  std::atomic<episode*> current_{nullptr};
  std::atomic<int> idle_{0};
  std::atomic<std::int64_t> cpu_ns_{0};
  std::vector<std::thread> threads_{crowd_sizes.back()};
};

// 10,000 stacks of the usual size would not fit a strict limit on memory.
void use_small_stacks() {
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, 128 * 1024);
  pthread_attr_setguardsize(&attributes, 0);
  pthread_setattr_default_np(&attributes);
  pthread_attr_destroy(&attributes);
}

sample measure_growth(const script& parts, const sample_settings& settings) {
  constexpr double waits_per_second = 10'000;  // At each size, for each second of the duration.
  use_small_stacks();
  waiting_crowd threads(parts);
  sample figures;
  std::vector<double> costs;
  for (const int size : crowd_sizes) {
    const double episodes = std::ceil(settings.seconds * waits_per_second / size);
    double total = 0;
    for (int played = 0; played < episodes; ++played) total += threads.cost(size);
    figures[cost_metric(size)] = costs.emplace_back(total / episodes);
  }
  const auto [least, most] = std::minmax_element(costs.begin(), costs.end());
  figures["growth"] = *most / *least;
  return figures;
}

workload growth_workload(const std::string& name, const std::string& what, const script& parts) {
  workload_info info{
      name,
      "CPU time for each " + what + ", by the number of waiters",
      glibc_name,
      {},
      {{.contestant = preload_name, .metric = "growth", .bound = 2, .at_most = true}}};
  // The largest first: that column is the one compared with glibc.
  for (const int size : crowd_sizes) {
    info.columns.insert(info.columns.begin(),
                        column{cost_metric(size), "at " + std::to_string(size), "ns"});
  }
  info.columns.push_back({"growth", "most/least", "x"});
  const auto run = [parts](const sample_settings& settings) {
    return measure_growth(parts, settings);
  };
  return {.info = std::move(info),
          .contestants = {{glibc_name, run}, {preload_name, run, true}},
          .most_rounds = 3};
}

std::vector<workload> growth_workloads() {
  return {growth_workload("growth-acquire", "acquire", {lock, acquire_once, unlock, nothing}),
          growth_workload("growth-timeout", "timeout", {lock, time_out, nothing, unlock}),
          growth_workload("growth-broadcast", "waiter of a broadcast",
                          {nothing, await_broadcast, broadcast, nothing})};
}

const family growth_family(80, growth_workloads);

}  // namespace
}  // namespace bench
