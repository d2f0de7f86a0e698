#include "trial.hpp"

#include <pthread.h>
#include <sys/single_threaded.h>
#include <sys/time.h>

#include <algorithm>
#include <chrono>
#include <cmath>
#include <csignal>
#include <numeric>
#include <span>
#include <stdexcept>
#include <thread>

#include "sample_process.hpp"

namespace bench {
namespace {

std::atomic<std::atomic<bool>*> flag_for_alarm{nullptr};

// Without a second thread, only a signal can end a loop that reads no clock.
void clear_after(double seconds, std::atomic<bool>& flag) {
  flag_for_alarm = &flag;
  std::signal(SIGALRM, [](int /*signal*/) { flag_for_alarm.load()->store(false); });
  const long microseconds = std::max(std::lround(seconds * 1e6), 1L);
  const itimerval once{{}, {microseconds / 1'000'000, microseconds % 1'000'000}};
  setitimer(ITIMER_REAL, &once, nullptr);
}

void sleep_seconds(double seconds) {
  std::this_thread::sleep_for(std::chrono::duration<double>(seconds));
}

double sum(std::span<const double> values) {
  return std::accumulate(values.begin(), values.end(), 0.0);
}

}  // namespace

void worker::record_wait(std::int64_t began) {
  waits_.add(static_cast<std::uint64_t>(now_ns() - began));
}

struct trial::snapshot {
  std::int64_t wall_ns = 0;
  std::int64_t cpu_ns = 0;
  std::vector<std::uint64_t> operations;
};

trial::snapshot trial::take_snapshot(const std::vector<worker>& workers,
                                     const std::vector<clockid_t>& cpu_clocks) {
  snapshot taken;
  taken.operations.reserve(workers.size());
  taken.wall_ns = now_ns();
  for (const worker& each : workers) taken.operations.push_back(each.operations());
  // The process's clock lags by up to a tick for each running thread; the threads' own are exact.
  for (const clockid_t clock : cpu_clocks) taken.cpu_ns += now_ns(clock);
  return taken;
}

std::uint64_t trial::steps_for(double ns) const {
  return static_cast<std::uint64_t>(std::llround(ns * settings_.work_steps_per_ns));
}

double trial::warm_up_seconds() const {
  return purpose_ == purpose::throughput ? settings_.seconds / 5 : 0;
}

double trial::measured_seconds() const {
  return purpose_ == purpose::throughput ? settings_.seconds : settings_.seconds / 2;
}

std::vector<std::uint64_t> trial::run(const std::vector<role>& roles) {
  std::vector<std::size_t> role_of;
  for (std::size_t index = 0; index < roles.size(); ++index) {
    role_of.insert(role_of.end(), static_cast<std::size_t>(roles[index].threads), index);
  }
  std::vector<worker> workers(role_of.size());
  std::vector<clockid_t> cpu_clocks(workers.size());
  std::vector<std::thread> threads(workers.size());
  pthread_barrier_t start;
  pthread_barrier_init(&start, nullptr, static_cast<unsigned>(workers.size() + 1));

  for (std::size_t index = 0; index < workers.size(); ++index) {
    const bool continues_role = index > 0 && role_of[index] == role_of[index - 1];
    workers[index].index_ = continues_role ? workers[index - 1].index_ + 1 : 0;
    workers[index].times_waits_ = purpose_ == purpose::waits;
    threads[index] = start_thread([&, index] {
      pthread_barrier_wait(&start);
      roles[role_of[index]].loop(workers[index]);
    });
    pthread_getcpuclockid(threads[index].native_handle(), &cpu_clocks[index]);
  }

  pthread_barrier_wait(&start);
  sleep_seconds(warm_up_seconds());
  const snapshot first = take_snapshot(workers, cpu_clocks);
  sleep_seconds(measured_seconds());
  const snapshot last = take_snapshot(workers, cpu_clocks);
  // On a busy machine a short trial can pass before any worker has had a CPU.
  while (std::ranges::all_of(workers, [](const worker& each) { return each.operations() == 0; })) {
    sleep_seconds(0.001);
  }
  for (worker& each : workers) each.running_ = false;
  for (std::thread& thread : threads) thread.join();
  pthread_barrier_destroy(&start);

  record_throughput(roles, first, last);
  record_waits(workers);
  std::vector<std::uint64_t> totals(roles.size());
  for (std::size_t index = 0; index < workers.size(); ++index) {
    totals[role_of[index]] += workers[index].operations();
  }
  return totals;
}

std::uint64_t trial::run_without_threads(const std::function<void(worker&)>& loop) {
  std::vector<worker> workers(1);
  worker& self = workers.front();
  self.times_waits_ = purpose_ == purpose::waits;
  const auto run_for = [&](double seconds) {
    self.running_ = true;
    clear_after(seconds, self.running_);
    loop(self);
    return take_snapshot(workers, {CLOCK_THREAD_CPUTIME_ID});
  };
  const snapshot first = run_for(warm_up_seconds());
  const snapshot last = run_for(measured_seconds());
  if (__libc_single_threaded == 0) throw std::runtime_error("something started a thread");

  record_throughput({{1, loop}}, first, last);
  record_waits(workers);
  return self.operations();
}

void trial::record_throughput(const std::vector<role>& roles, const snapshot& first,
                              const snapshot& last) {
  if (purpose_ != purpose::throughput) return;
  std::vector<double> done(first.operations.size());
  for (std::size_t index = 0; index < done.size(); ++index) {
    done[index] = static_cast<double>(last.operations[index] - first.operations[index]);
  }

  double operations = 0;
  std::span<const double> remaining = done;
  for (const role& group : roles) {
    const std::span<const double> own = remaining.first(static_cast<std::size_t>(group.threads));
    remaining = remaining.subspan(own.size());
    const double mean = sum(own) / group.threads;
    if (&group == &roles.front()) operations = group.lockstep ? mean : sum(own);
    if (group.lockstep || group.threads == 1 || mean == 0) continue;
    double& least = figures_.try_emplace(share_metric, 1.0).first->second;
    least = std::min(least, *std::min_element(own.begin(), own.end()) / mean);
  }

  // A starved contestant is credited with the operation in progress, to keep ratios finite.
  operations = std::max(operations, 1.0);
  const auto wall_ns = static_cast<double>(last.wall_ns - first.wall_ns);
  const auto cpu_ns = static_cast<double>(last.cpu_ns - first.cpu_ns);
  figures_[rate_metric] = operations / wall_ns * 1e9;
  figures_["cpu_ns_per_operation"] = cpu_ns / operations;
  figures_[cores_metric] = cpu_ns / wall_ns;
}

void trial::record_waits(const std::vector<worker>& workers) {
  wait_histogram waits;
  for (const worker& each : workers) waits.merge(each.waits_);
  if (waits.empty()) return;
  figures_["wait_p99_ns"] = static_cast<double>(waits.percentile(99));
  figures_["wait_max_ns"] = static_cast<double>(waits.longest());
}

sample measure(const sample_settings& settings, const scenario& play) {
  sample figures;
  for (const trial::purpose aim : {trial::purpose::throughput, trial::purpose::waits}) {
    trial current(settings, aim, figures);
    play(current);
  }
  return figures;
}

std::vector<column> trial_columns() {
  return {{rate_metric, "ops/s", ""},        {"cpu_ns_per_operation", "CPU/op", "ns"},
          {cores_metric, "cores busy", ""},  {"wait_p99_ns", "wait p99", "ns"},
          {"wait_max_ns", "wait max", "ns"}, {share_metric, "least share", ""}};
}

void check_counter(std::uint64_t counter, std::uint64_t expected) {
  if (counter == expected) return;
  throw std::runtime_error("the protected counter is " + std::to_string(counter) + ", not " +
                           std::to_string(expected));
}

}  // namespace bench
