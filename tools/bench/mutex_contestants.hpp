// Each library's mutex and condition variable, behind the standard's interface.
#pragma once

#include <absl/synchronization/mutex.h>
#include <nsync_cv.h>
#include <nsync_mu.h>
#include <oneapi/tbb/mutex.h>
#include <pthread.h>

#include <condition_variable>
#include <mutex>
#include <spinpark/spinpark.hpp>
#include <utility>

#include "parking_lot/locks.hpp"
#include "trial.hpp"

namespace bench {

struct pthread_locks {
  struct mutex {
    void lock() { pthread_mutex_lock(&native); }
    void unlock() { pthread_mutex_unlock(&native); }
    pthread_mutex_t native = PTHREAD_MUTEX_INITIALIZER;
  };
  struct condition {
    template <class Lock>
    void wait(Lock& held) {
      pthread_cond_wait(&native, &held.mutex()->native);
    }
    void notify_one() { pthread_cond_signal(&native); }
    void notify_all() { pthread_cond_broadcast(&native); }
    pthread_cond_t native = PTHREAD_COND_INITIALIZER;
  };
};

struct adaptive_pthread_locks {
  struct mutex : pthread_locks::mutex {
    mutex() : pthread_locks::mutex{PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP} {}
  };
  using condition = pthread_locks::condition;
};

struct nsync_locks {
  struct mutex {
    void lock() { nsync::nsync_mu_lock(&native); }
    void unlock() { nsync::nsync_mu_unlock(&native); }
    nsync::nsync_mu native{};
  };
  struct condition {
    void wait(std::unique_lock<mutex>& held) {
      nsync::nsync_cv_wait(&native, &held.mutex()->native);
    }
    void notify_one() { nsync::nsync_cv_signal(&native); }
    void notify_all() { nsync::nsync_cv_broadcast(&native); }
    nsync::nsync_cv native{};
  };
};

struct abseil_locks {
  struct mutex {
    // A distribution may build Abseil with its slow deadlock detector on.
    mutex() { absl::SetMutexDeadlockDetectionMode(absl::OnDeadlockCycle::kIgnore); }
    void lock() { native.Lock(); }
    void unlock() { native.Unlock(); }
    absl::Mutex native;
  };
  struct condition {
    void wait(std::unique_lock<mutex>& held) { native.Wait(&held.mutex()->native); }
    void notify_one() { native.Signal(); }
    void notify_all() { native.SignalAll(); }
    absl::CondVar native;
  };
};

struct onetbb_locks {
  using mutex = tbb::mutex;
  using condition = std::condition_variable_any;  // oneTBB has none of its own.
};

struct spinpark_locks {
  using mutex = spinpark::mutex;
  using condition = spinpark::condition_variable;
};

// `run(Locks{}, settings)` takes a sample. The preload runs the very code that glibc does.
template <class Run>
std::vector<contestant> mutex_contestants(Run run) {
  const auto enter = [&](const char* name, auto locks, bool preloaded = false) {
    return contestant{name, [=](const sample_settings& settings) { return run(locks, settings); },
                      preloaded};
  };
  return {enter(glibc_name, pthread_locks{}),
          enter("glibc-adaptive", adaptive_pthread_locks{}),
          enter("nsync", nsync_locks{}),
          enter("abseil", abseil_locks{}),
          enter("onetbb", onetbb_locks{}),
#ifdef SPINPARK_BENCH_PARKING_LOT
          enter(parking_lot_locks::name, parking_lot_locks{}),
#endif
          enter(linked_name, spinpark_locks{}),
          enter(preload_name, pthread_locks{}, true)};
}

// A workload in which every library plays `play(Locks{}, trial)`, and the preload is to reach
// `target_ratios` times glibc's throughput: the least that is acceptable, then any higher aim.
template <class Play>
workload mutex_workload(std::string name, std::string description,
                        const std::vector<double>& target_ratios, Play play) {
  std::vector<target> targets;
  targets.reserve(target_ratios.size());
  for (const double bound : target_ratios) targets.push_back({preload_name, ratio_metric, bound});
  return {
      {std::move(name), std::move(description), glibc_name, trial_columns(), std::move(targets)},
      mutex_contestants([play](auto locks, const sample_settings& settings) {
        return measure(settings, [&](trial& current) { play(locks, current); });
      })};
}

}  // namespace bench
