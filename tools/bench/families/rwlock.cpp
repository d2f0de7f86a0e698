// Reader-writer locks, and pthread spin locks.
#include <oneapi/tbb/rw_mutex.h>
#include <oneapi/tbb/spin_mutex.h>

#include <random>

#include "machine.hpp"
#include "mutex_contestants.hpp"

namespace bench {
namespace {

struct pthread_rwlock {
  void lock() { pthread_rwlock_wrlock(&native); }
  void unlock() { pthread_rwlock_unlock(&native); }
  void lock_shared() { pthread_rwlock_rdlock(&native); }
  void unlock_shared() { pthread_rwlock_unlock(&native); }
  pthread_rwlock_t native = PTHREAD_RWLOCK_INITIALIZER;
};

struct nsync_rwlock : nsync_locks::mutex {
  void lock_shared() { nsync::nsync_mu_rlock(&native); }
  void unlock_shared() { nsync::nsync_mu_runlock(&native); }
};

struct abseil_rwlock : abseil_locks::mutex {
  void lock_shared() { native.ReaderLock(); }
  void unlock_shared() { native.ReaderUnlock(); }
};

struct pthread_spinlock {
  pthread_spinlock() { pthread_spin_init(&native, PTHREAD_PROCESS_PRIVATE); }
  void lock() { pthread_spin_lock(&native); }
  void unlock() { pthread_spin_unlock(&native); }
  pthread_spinlock_t native{};
};

struct access_mix {
  int threads = 0;  // Zero means the main thread of a process that never had another.
  unsigned writes_per_thousand = 0;
};

constexpr unsigned only_writes = 1000;

// Writers keep two counters equal, and readers check that they are.
template <class Lock>
struct alignas(isolated) guarded_pair {
  Lock lock;
  alignas(64) std::uint64_t first = 0;
  std::uint64_t second = 0;

  void write(worker& self) {
    const std::int64_t began = self.begin_wait();
    const std::lock_guard held(lock);
    self.end_wait(began);
    ++first;
    ++second;
  }

  bool reads_equal(worker& self) {
    const std::int64_t began = self.begin_wait();
    const std::shared_lock held(lock);
    self.end_wait(began);
    return first == second;
  }
};

template <class Lock>
void mixed_accesses(trial& current, access_mix mix) {
  guarded_pair<Lock> shared;
  std::atomic<std::uint64_t> all_writes{0};
  std::atomic<std::uint64_t> torn_reads{0};
  const auto loop = [&](worker& self) {
    // Drawn beforehand, so that the generator's time does not dilute the ratios.
    std::array<bool, 4096> is_write{};
    std::minstd_rand random(static_cast<unsigned>(self.index()) + 1);
    for (bool& choice : is_write) choice = random() % only_writes < mix.writes_per_thousand;
    std::uint64_t writes = 0;
    for (std::size_t step = 0; self.running(); ++step) {
      if (is_write[step % is_write.size()]) {
        shared.write(self);
        ++writes;
      } else if constexpr (requires { shared.lock.lock_shared(); }) {
        if (!shared.reads_equal(self)) ++torn_reads;
      }
      self.count_operation();
    }
    all_writes += writes;
  };
  if (mix.threads == 0) {
    current.run_without_threads(loop);
  } else {
    current.run({{mix.threads, loop}});
  }
  check_counter(shared.first, all_writes);
  check_counter(torn_reads, 0);
}

template <class Lock>
contestant enter(const char* name, access_mix mix, bool preloaded = false) {
  return {name,
          [mix](const sample_settings& settings) {
            return measure(settings, [mix](trial& current) { mixed_accesses<Lock>(current, mix); });
          },
          preloaded};
}

workload_info describe(const char* name, const std::string& what, access_mix mix,
                       double target_ratio) {
  const std::string where = mix.threads == 0   ? "in a process that never made a thread"
                            : mix.threads == 1 ? "one thread's own, in a threaded process"
                                               : std::to_string(mix.threads) + " threads";
  workload_info info{name, what + ", " + where, glibc_name, trial_columns(), {}};
  if (target_ratio != 0) info.targets.push_back({preload_name, ratio_metric, target_ratio});
  return info;
}

workload rwlock_workload(const char* name, const std::string& what, access_mix mix,
                         double target_ratio) {
  return {describe(name, "reader-writer lock, " + what, mix, target_ratio),
          {enter<pthread_rwlock>(glibc_name, mix), enter<nsync_rwlock>("nsync", mix),
           enter<abseil_rwlock>("abseil", mix), enter<tbb::rw_mutex>("onetbb", mix),
#ifdef SPINPARK_BENCH_PARKING_LOT
           enter<parking_lot_locks::rwlock>(parking_lot_locks::name, mix),
#endif
           enter<spinpark::shared_mutex>(linked_name, mix),
           enter<pthread_rwlock>(preload_name, mix, true)}};
}

workload spin_workload(const char* name, int threads, double target_ratio) {
  const access_mix mix{threads, only_writes};
  return {describe(name, "spin lock", mix, target_ratio),
          {enter<pthread_spinlock>(glibc_name, mix), enter<tbb::spin_mutex>("onetbb", mix),
           enter<pthread_spinlock>(preload_name, mix, true)}};
}

std::vector<workload> rwlock_workloads() {
  const int many = scaled_threads(8);
  return {rwlock_workload("rw-read-uncontended", "reads", {1, 0}, 0.97),
          rwlock_workload("rw-read-unthreaded", "reads", {0, 0}, 0.97),
          rwlock_workload("rw-write-uncontended", "writes", {1, only_writes}, 0.97),
          rwlock_workload("rw-write-unthreaded", "writes", {0, only_writes}, 0.97),
          rwlock_workload("rw-read-only", "reads", {scaled_threads(2), 0}, 4),
          rwlock_workload("rw-rare-writes", "0.1% writes", {many, 1}, 0),
          rwlock_workload("rw-mixed", "5% writes", {many, 50}, 1),
          spin_workload("spin-uncontended", 1, 0.97),
          spin_workload("spin-unthreaded", 0, 0.97),
          spin_workload("spin-hot", many, 1.5)};
}

const family rwlock_family(25, rwlock_workloads);

}  // namespace
}  // namespace bench
