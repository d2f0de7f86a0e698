// The shipped code, called as the preload's entry points call it. No other file includes the
// engine.
#include <cstdio>

#include <spinpark/mutex.hpp>

#include "locks.hpp"
#include "machine/control.hpp"

// The preload reaches glibc's fields, such as __kind and __owner, through these. Each plain access,
// as to __nusers, is next to one of them on the same line.
#define __atomic_load_n(field, order) (simulator::access(field, simulator::use::read), *(field))
#define __atomic_store_n(field, value, order) \
  (simulator::access(field, simulator::use::write), void(*(field) = (value)))

#include "posix_condition.hpp"
#include "posix_mutex.hpp"
#include "posix_rwlock.hpp"
#include "posix_wait.hpp"

namespace spinpark::inline SPINPARK_ABI::detail {

bool check_libc() noexcept { return true; }

namespace {

// What the preload's start-up would learn.
void prepare_simulated_process(int cpus, int threads) {
  constexpr std::ptrdiff_t id_offset = 720;
  void* wanted = reinterpret_cast<void*>(thread_pages);
  if (mmap(wanted, (simulator::most_threads + 1) * thread_page_size, PROT_READ | PROT_WRITE,
           MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) != wanted) {
    std::fputs("the address of the simulated threads' pages is taken\n", stderr);
    std::abort();
  }
  for (int thread = 0; thread < threads; ++thread) {
    char* page = static_cast<char*>(wanted) + static_cast<std::size_t>(thread) * thread_page_size;
    *reinterpret_cast<pid_t*>(page + id_offset) = thread + 1;
  }
  usable_cpus.store(cpus);
  spinning_allowed.store(cpus > 1);
  nodes_in_a_crowd.store(32 * static_cast<std::size_t>(std::max(4 * cpus, 16)));
  settings.libc.store(libc_verdict::matches);
  settings.thread_id_offset.store(id_offset);
  settings.fast_path_offset.store(id_offset);
}

posix_mutex mutex_at(void* mutex) { return posix_mutex(static_cast<pthread_mutex_t*>(mutex)); }

void lock_mutex(void* mutex) {
  const auto in_full = [=] { return mutex_at(mutex).lock(); };
  mutex_at(mutex).fast_lock<lock_form::blocking>(in_full, in_full);
}

void unlock_mutex(void* mutex) {
  const auto in_full = [=] { return mutex_at(mutex).unlock(); };
  mutex_at(mutex).fast_unlock(in_full, in_full);
}

posix_condition condition_at(void* condition) {
  return posix_condition(static_cast<pthread_cond_t*>(condition));
}

struct simulated_libc {
  [[noreturn]] static int lock(pthread_mutex_t* /*mutex*/) { std::abort(); }
  [[noreturn]] static int unlock(pthread_mutex_t* /*mutex*/) { std::abort(); }
  static sleep_end sleep(const futex_word& word, std::uint32_t expected, deadline until,
                         posix_wait<simulated_libc>& /*wait*/) {
    return futex_wait(word, expected, until.time, until.clock);
  }
};

void wait_on_condition(void* condition, void* mutex) {
  if (!condition_at(condition).is_ours()) std::abort();
  posix_wait<simulated_libc>(condition_at(condition).waiters(),
                             static_cast<pthread_mutex_t*>(mutex))
      .run({});
}

void signal_condition(void* condition) {
  const posix_condition ours = condition_at(condition);
  if (ours.is_ours() && ours.has_waiters()) ours.waiters().notify_one(wake_when_mutex_is_free);
}

void broadcast_condition(void* condition) {
  const posix_condition ours = condition_at(condition);
  if (ours.is_ours() && ours.has_waiters()) ours.waiters().notify_all(wake_when_mutex_is_free);
}

posix_rwlock rwlock_at(void* lock) { return posix_rwlock(static_cast<pthread_rwlock_t*>(lock)); }

template <side Own>
void lock_rwlock(void* lock) {
  if (rwlock_at(lock).try_lock_if_idle<Own>()) return;
  if (Own == side::writers || !rwlock_at(lock).try_join_readers()) rwlock_at(lock).lock(Own);
}

void unlock_rwlock(void* lock) {
  if (!rwlock_at(lock).try_fast_unlock()) rwlock_at(lock).unlock();
}

}  // namespace
}  // namespace spinpark::inline SPINPARK_ABI::detail

namespace simulator {

namespace engine = spinpark::detail;

const lock_functions preloaded_locks{.lock = engine::lock_mutex,
                                     .unlock = engine::unlock_mutex,
                                     .wait = engine::wait_on_condition,
                                     .signal = engine::signal_condition,
                                     .broadcast = engine::broadcast_condition,
                                     .read_lock = engine::lock_rwlock<engine::side::readers>,
                                     .read_unlock = engine::unlock_rwlock,
                                     .write_lock = engine::lock_rwlock<engine::side::writers>,
                                     .write_unlock = engine::unlock_rwlock,
                                     .prepare_process = engine::prepare_simulated_process};

const lock_functions linked_locks{
    .lock = [](void* mutex) { static_cast<spinpark::mutex*>(mutex)->lock(); },
    .unlock = [](void* mutex) { static_cast<spinpark::mutex*>(mutex)->unlock(); },
    .prepare_process = engine::prepare_simulated_process};

}  // namespace simulator
