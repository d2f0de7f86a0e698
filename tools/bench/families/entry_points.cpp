// Each of the preload's entry points without contention, called through the PLT.
#include <pthread.h>
#include <semaphore.h>
#include <sys/single_threaded.h>
#include <threads.h>

#include <algorithm>
#include <limits>
#include <stdexcept>

#include "sample_process.hpp"
#include "trial.hpp"

namespace bench {
namespace {

struct alignas(isolated) objects {
  alignas(64) pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  alignas(64) pthread_rwlock_t rwlock = PTHREAD_RWLOCK_INITIALIZER;
  alignas(64) pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
  alignas(64) mtx_t c11_mutex{};
  alignas(64) cnd_t c11_condition{};
  alignas(64) sem_t semaphore{};
  pthread_spinlock_t spin_lock{};
  pthread_mutexattr_t mutex_attributes{};
  pthread_rwlockattr_t rwlock_attributes{};
  pthread_condattr_t condition_attributes{};
  timespec far_off{std::numeric_limits<std::int32_t>::max(), 0};
};

// Both kinds of step return zero if all went well.
using preparation = std::function<int(objects&)>;

int set_up(objects& all) {
  return pthread_mutexattr_init(&all.mutex_attributes) |
         pthread_rwlockattr_init(&all.rwlock_attributes) |
         pthread_condattr_init(&all.condition_attributes) |
         pthread_condattr_setclock(&all.condition_attributes, CLOCK_MONOTONIC) |
         mtx_init(&all.c11_mutex, mtx_timed) | cnd_init(&all.c11_condition) |
         sem_init(&all.semaphore, 0, 0) |
         pthread_spin_init(&all.spin_lock, PTHREAD_PROCESS_PRIVATE);
}

constexpr const char* time_metric = "ns_per_operation";
constexpr int calls_in_a_batch = 4000;

template <class Calls>
[[gnu::aligned(64)]] int run_batch(objects& all) {
  int errors = 0;
  for (int done = 0; done < calls_in_a_batch; ++done) errors |= Calls{}(all);
  return errors;
}

using batch = int (*)(objects&);

// Nothing here waits, so whatever slows some batches is the machine's doing. Their first decile is
// steady within a tenth of the usual time.
sample measure_calls(const sample_settings& settings, const preparation& prepare, bool is_threaded,
                     batch run) {
  if (is_threaded) start_thread([] {}).join();
  if (is_threaded == (__libc_single_threaded != 0)) {
    throw std::runtime_error("libc miscounts the threads");
  }
  objects all;
  int errors = set_up(all);
  if (prepare) errors |= prepare(all);
  std::vector<std::int64_t> times;
  const std::int64_t end = now_ns() + static_cast<std::int64_t>(settings.seconds / 10 * 1e9);
  do {
    const std::int64_t began = now_ns();
    errors |= run(all);
    times.push_back(now_ns() - began);
  } while (now_ns() < end);
  if (errors != 0) throw std::runtime_error("a call failed");
  std::sort(times.begin(), times.end());
  const std::int64_t decile = times[times.size() / 10];
  const double each = static_cast<double>(decile) / calls_in_a_batch;
  return {{rate_metric, 1e9 / each}, {time_metric, each}};
}

class row_list {
 public:
  template <class Calls>
  void add(const std::string& name, const std::string& description, Calls /*calls*/,
           const preparation& prepare = {}, bool is_threaded = true) {
    add_row(name, description, run_batch<Calls>, prepare, is_threaded);
  }

  std::vector<workload> rows;

 private:
  [[gnu::noinline]] void add_row(const std::string& name, const std::string& description,
                                 batch repeat, const preparation& prepare, bool is_threaded) {
    const auto run = [=](const sample_settings& settings) {
      return measure_calls(settings, prepare, is_threaded, repeat);
    };
    rows.push_back({{"call-" + name,
                     description + (is_threaded ? "" : ", in a process that never made a thread"),
                     glibc_name,
                     {{rate_metric, "ops/s", ""}, {time_metric, "each", "ns"}},
                     {{preload_name, ratio_metric, 0.97}}},
                    {{glibc_name, run}, {preload_name, run, true}}});
  }
};

// The second call is made only if the first succeeded.
template <auto Object, auto First, auto Second>
constexpr auto pair_of = [](objects& all) {
  const int error = First(&(all.*Object));
  return error != 0 ? error : Second(&(all.*Object));
};
template <auto Object, auto First, auto Second>
constexpr auto timed_pair_of = [](objects& all) {
  const int error = First(&(all.*Object), &all.far_off);
  return error != 0 ? error : Second(&(all.*Object));
};
template <auto Object, auto First, auto Second>
constexpr auto clock_pair_of = [](objects& all) {
  const int error = First(&(all.*Object), CLOCK_MONOTONIC, &all.far_off);
  return error != 0 ? error : Second(&(all.*Object));
};

preparation mutex_with(int (*set)(pthread_mutexattr_t*, int), int value, bool is_held = false) {
  return [=](objects& all) {
    int error = set(&all.mutex_attributes, value);
    error |= pthread_mutex_init(&all.mutex, &all.mutex_attributes);
    return is_held ? error | pthread_mutex_lock(&all.mutex) : error;
  };
}

preparation mutex_of(int type, bool is_held = false) {
  return mutex_with(pthread_mutexattr_settype, type, is_held);
}

void add_mutex_rows(row_list& list) {
  constexpr auto mutex = &objects::mutex;
  constexpr auto lock = pair_of<mutex, pthread_mutex_lock, pthread_mutex_unlock>;
  constexpr auto try_lock = pair_of<mutex, pthread_mutex_trylock, pthread_mutex_unlock>;
  const preparation recursive = mutex_of(PTHREAD_MUTEX_RECURSIVE);
  const preparation nested = mutex_of(PTHREAD_MUTEX_RECURSIVE, /*is_held=*/true);
  list.add("mutex", "lock and unlock of a default mutex", lock);
  list.add("mutex-recursive", "the same of a recursive one", lock, recursive);
  list.add("mutex-nested", "the same of a recursive one that is held already", lock, nested);
  list.add("mutex-errorcheck", "the same of an error-checking one", lock,
           mutex_of(PTHREAD_MUTEX_ERRORCHECK));
  list.add("mutex-adaptive", "the same of an adaptive one", lock,
           mutex_of(PTHREAD_MUTEX_ADAPTIVE_NP));
  list.add("mutex-try", "trylock and unlock", try_lock);
  list.add("mutex-try-recursive", "trylock and unlock of a recursive mutex", try_lock, recursive);
  list.add("mutex-try-nested", "the same, held already", try_lock, nested);
  list.add(
      "mutex-try-busy", "a trylock that fails",
      [](objects& all) { return pthread_mutex_trylock(&all.mutex) ^ EBUSY; },
      mutex_of(PTHREAD_MUTEX_NORMAL, /*is_held=*/true));
  list.add("mutex-timed", "timedlock and unlock",
           timed_pair_of<mutex, pthread_mutex_timedlock, pthread_mutex_unlock>);
  list.add("mutex-clock", "clocklock and unlock",
           clock_pair_of<mutex, pthread_mutex_clocklock, pthread_mutex_unlock>);
  list.add("mutex-shared", "lock and unlock of a process-shared mutex, which is forwarded", lock,
           mutex_with(pthread_mutexattr_setpshared, PTHREAD_PROCESS_SHARED));
  list.add("mutex-robust", "the same of a robust one", lock,
           mutex_with(pthread_mutexattr_setrobust, PTHREAD_MUTEX_ROBUST));
  list.add("mutex-inherit", "the same of a priority-inheriting one", lock,
           mutex_with(pthread_mutexattr_setprotocol, PTHREAD_PRIO_INHERIT));
  list.add("mutex-init", "init and destroy of a default mutex", [](objects& all) {
    const int error = pthread_mutex_init(&all.mutex, nullptr);
    return error | pthread_mutex_destroy(&all.mutex);
  });
  const auto init = [](objects& all) {
    const int error = pthread_mutex_init(&all.mutex, &all.mutex_attributes);
    return error | pthread_mutex_destroy(&all.mutex);
  };
  list.add("mutex-init-recursive", "the same of a recursive one", init, recursive);
  list.add("mutex-init-shared", "the same of a process-shared one", init,
           mutex_with(pthread_mutexattr_setpshared, PTHREAD_PROCESS_SHARED));
  list.add("mutex-init-robust", "the same of a robust one", init,
           mutex_with(pthread_mutexattr_setrobust, PTHREAD_MUTEX_ROBUST));
  list.add("mutex-recursive-unthreaded", "lock and unlock of a recursive mutex", lock, recursive,
           /*is_threaded=*/false);
  list.add("mutex-try-unthreaded", "trylock and unlock", try_lock, {}, /*is_threaded=*/false);
}

void add_rwlock_rows(row_list& list) {
  constexpr auto rwlock = &objects::rwlock;
  constexpr auto unlock = pthread_rwlock_unlock;
  constexpr auto read = pair_of<rwlock, pthread_rwlock_rdlock, unlock>;
  constexpr auto write = pair_of<rwlock, pthread_rwlock_wrlock, unlock>;
  const preparation shared = [](objects& all) {
    const int error = pthread_rwlockattr_setpshared(&all.rwlock_attributes, PTHREAD_PROCESS_SHARED);
    return error | pthread_rwlock_init(&all.rwlock, &all.rwlock_attributes);
  };
  list.add("read", "rdlock and unlock", read);
  list.add("read-nested", "the same, with a read hold already", read,
           [](objects& all) { return pthread_rwlock_rdlock(&all.rwlock); });
  list.add("read-try", "tryrdlock and unlock", pair_of<rwlock, pthread_rwlock_tryrdlock, unlock>);
  list.add("read-timed", "timedrdlock and unlock",
           timed_pair_of<rwlock, pthread_rwlock_timedrdlock, unlock>);
  list.add("read-clock", "clockrdlock and unlock",
           clock_pair_of<rwlock, pthread_rwlock_clockrdlock, unlock>);
  list.add("read-shared", "rdlock and unlock of a process-shared lock, which is forwarded", read,
           shared);
  list.add("read-unthreaded", "rdlock and unlock", read, {}, /*is_threaded=*/false);
  list.add("write", "wrlock and unlock", write);
  list.add("write-try", "trywrlock and unlock", pair_of<rwlock, pthread_rwlock_trywrlock, unlock>);
  list.add("write-timed", "timedwrlock and unlock",
           timed_pair_of<rwlock, pthread_rwlock_timedwrlock, unlock>);
  list.add("write-clock", "clockwrlock and unlock",
           clock_pair_of<rwlock, pthread_rwlock_clockwrlock, unlock>);
  list.add("write-shared", "wrlock and unlock of a process-shared lock", write, shared);
  list.add("rwlock-init", "init and destroy of an rwlock", [](objects& all) {
    const int error = pthread_rwlock_init(&all.rwlock, nullptr);
    return error | pthread_rwlock_destroy(&all.rwlock);
  });
}

void add_condition_rows(row_list& list) {
  list.add("cond-signal", "a signal with no waiter",
           [](objects& all) { return pthread_cond_signal(&all.condition); });
  list.add("cond-broadcast", "a broadcast with no waiter",
           [](objects& all) { return pthread_cond_broadcast(&all.condition); });
  list.add("cond-init", "init and destroy of a condition", [](objects& all) {
    const int error = pthread_cond_init(&all.condition, nullptr);
    return error | pthread_cond_destroy(&all.condition);
  });
  list.add("cond-init-monotonic", "the same, with a clock chosen", [](objects& all) {
    const int error = pthread_cond_init(&all.condition, &all.condition_attributes);
    return error | pthread_cond_destroy(&all.condition);
  });
}

void add_spin_lock_and_semaphore_rows(row_list& list) {
  constexpr auto spin_lock = &objects::spin_lock;
  constexpr auto semaphore = &objects::semaphore;
  const preparation posted = [](objects& all) { return sem_post(&all.semaphore); };
  list.add("spin", "lock and unlock of a spin lock",
           pair_of<spin_lock, pthread_spin_lock, pthread_spin_unlock>);
  list.add("spin-try", "trylock and unlock of a spin lock",
           pair_of<spin_lock, pthread_spin_trylock, pthread_spin_unlock>);
  list.add("spin-init", "init and destroy of a spin lock", [](objects& all) {
    const int error = pthread_spin_init(&all.spin_lock, PTHREAD_PROCESS_PRIVATE);
    return error | pthread_spin_destroy(&all.spin_lock);
  });
  list.add("sem", "sem_wait and sem_post", pair_of<semaphore, sem_wait, sem_post>, posted);
  list.add("sem-timed", "sem_timedwait and sem_post",
           timed_pair_of<semaphore, sem_timedwait, sem_post>, posted);
  list.add("sem-clock", "sem_clockwait and sem_post",
           clock_pair_of<semaphore, sem_clockwait, sem_post>, posted);
}

void add_c11_rows(row_list& list) {
  static_assert(thrd_success == 0);
  constexpr auto mutex = &objects::c11_mutex;
  list.add("mtx", "mtx_lock and mtx_unlock", pair_of<mutex, mtx_lock, mtx_unlock>);
  list.add("mtx-recursive", "the same of a recursive mutex", pair_of<mutex, mtx_lock, mtx_unlock>,
           [](objects& all) { return mtx_init(&all.c11_mutex, mtx_plain | mtx_recursive); });
  list.add("mtx-try", "mtx_trylock and mtx_unlock", pair_of<mutex, mtx_trylock, mtx_unlock>);
  list.add("mtx-timed", "mtx_timedlock and mtx_unlock",
           timed_pair_of<mutex, mtx_timedlock, mtx_unlock>);
  list.add("mtx-init", "mtx_init and mtx_destroy", [](objects& all) {
    const int error = mtx_init(&all.c11_mutex, mtx_plain);
    mtx_destroy(&all.c11_mutex);
    return error;
  });
  list.add("cnd-signal", "cnd_signal with no waiter",
           [](objects& all) { return cnd_signal(&all.c11_condition); });
  list.add("cnd-broadcast", "cnd_broadcast with no waiter",
           [](objects& all) { return cnd_broadcast(&all.c11_condition); });
  list.add("cnd-init", "cnd_init and cnd_destroy", [](objects& all) {
    const int error = cnd_init(&all.c11_condition);
    cnd_destroy(&all.c11_condition);
    return error;
  });
}

std::vector<workload> entry_point_workloads() {
  row_list list;
  add_mutex_rows(list);
  add_rwlock_rows(list);
  add_condition_rows(list);
  add_spin_lock_and_semaphore_rows(list);
  add_c11_rows(list);
  return list.rows;
}

const family entry_point_family(15, entry_point_workloads);

}  // namespace
}  // namespace bench
