// The classic spin locks, beside glibc's spin lock and the two sleeping mutexes.
#include <pthread.h>

#include <mutex>
#include <spinpark/mutex.hpp>
#include <spinpark/spin_locks.hpp>

#include "machine.hpp"
#include "trial.hpp"

namespace bench {
namespace {

class glibc_spin_lock {
 public:
  glibc_spin_lock() { pthread_spin_init(&native_, PTHREAD_PROCESS_PRIVATE); }
  void lock() { pthread_spin_lock(&native_); }
  void unlock() { pthread_spin_unlock(&native_); }

 private:
  pthread_spinlock_t native_{};
};

struct load {
  int threads = 1;
  double inside_ns = 0;
  double outside_ns = 0;
};

template <class Lock>
void contend(trial& current, load shape) {
  // On separate lines, since locks differ in how much of theirs they leave free.
  struct {
    alignas(isolated) Lock lock;
    alignas(isolated) std::uint64_t count = 0;
  } shared;
  const std::uint64_t inside = current.steps_for(shape.inside_ns);
  const std::uint64_t outside = current.steps_for(shape.outside_ns);
  const auto loop = [&shared, inside, outside, works = shape.inside_ns > 0](worker& self) {
    for (std::uint64_t value = 0; self.running(); self.count_operation()) {
      const std::int64_t began = self.begin_wait();
      shared.lock.lock();
      self.end_wait(began);
      value += ++shared.count;
      if (works) value = work(value, inside);
      shared.lock.unlock();
      if (works) value = work(value, outside);
    }
  };
  const std::uint64_t operations = current.run({{shape.threads, loop}})[0];
  check_counter(shared.count, operations);
}

template <class Lock>
contestant enter(const char* name, load shape) {
  return {name, [shape](sample_settings settings) {
            settings.seconds /= 3;  // Twelve contestants would otherwise take minutes.
            return measure(settings, [&](trial& current) { contend<Lock>(current, shape); });
          }};
}

workload classic_workload(const char* name, const std::string& section, load shape) {
  const std::string threads =
      shape.threads == 1 ? "1 thread" : std::to_string(shape.threads) + " threads";
  return {
      {name, "classic spin locks, " + section + ", " + threads, "glibc", trial_columns(), {}},
      {enter<std::mutex>("glibc", shape), enter<glibc_spin_lock>("glibc-spin", shape),
       enter<spinpark::mutex>("spinpark-linked", shape), enter<spinpark::tas_lock>("tas", shape),
       enter<spinpark::ttas_lock>("ttas", shape), enter<spinpark::backoff_lock>("backoff", shape),
       enter<spinpark::ticket_lock>("ticket", shape), enter<spinpark::array_lock<>>("array", shape),
       enter<spinpark::clh_lock>("clh", shape), enter<spinpark::mcs_lock>("mcs", shape),
       enter<spinpark::clh_timeout_lock>("clh-timeout", shape),
       enter<spinpark::composite_lock>("composite", shape)}};
}

std::vector<workload> classic_workloads() {
  const std::string empty = "empty critical section";
  const std::string working = "70 ns inside, 200 ns outside";
  return {classic_workload("classic-uncontended", empty, {1}),
          classic_workload("classic-hot-1x", empty, {scaled_threads(2)}),
          classic_workload("classic-work-1x", working, {scaled_threads(2), 70, 200}),
          classic_workload("classic-work-4x", working, {scaled_threads(8), 70, 200})};
}

const family classic_spin_family(60, classic_workloads);

}  // namespace
}  // namespace bench
