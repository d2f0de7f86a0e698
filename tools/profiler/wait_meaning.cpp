#include "wait_meaning.hpp"

#include <algorithm>

#include "cli/text.hpp"
#include "namer.hpp"

namespace spinpark::profiler {
namespace {

constexpr const char* interpreter_lock = "interpreter lock";

struct stack_sign {
  std::vector<std::string> parts;  // Of a function's name.
  wait_meaning meaning;
};

// The first that is found in a stack's inner frames decides, so those that are built on others
// come before them.
const std::vector<stack_sign>& stack_signs() {
  constexpr wait_purpose lock = wait_purpose::lock;
  constexpr wait_purpose event = wait_purpose::event;
  const auto any = [](std::string_view parts) { return cli::words_of(parts, " "); };
  static const std::vector<stack_sign> signs{
      {any("take_gil PyEval_RestoreThread PyEval_AcquireThread"), {interpreter_lock, lock}},
      {any("Mutex::Await Mutex::LockWhen Notification::Wait"), {"condition", event}},
      {any("::LockSlow ::lock_slow ::lock_shared_slow ::lock_exclusive_slow"),
       {"lock", lock, true}},
      {any("lock_contended read_contended write_contended lll_lock_wait pthread_mutex_ "
           "pthread_rwlock_ g_mutex_lock g_rec_mutex_lock g_rw_lock_ g_bit_lock flockfile "
           "GOMP_critical GOMP_atomic omp_set_lock omp_set_nest_lock gomp_mutex_lock "
           "kmpc_critical SpinLock::SlowLock"),
       {"lock", lock}},
      {any("pthread_once call_once __cxa_guard_acquire Once::call"), {"initialization", lock}},
      {any("pthread_cond_ cnd_wait cnd_timedwait condition_variable Condvar::wait CondVar::Wait "
           "g_cond_wait condition_wait"),
       {"condition", event}},
      {any("pthread_join pthread_clockjoin ::Thread::join std::thread::join"), {"join", event}},
      {any("barrier_wait GOMP_barrier std::barrier std::latch Barrier::wait"),
       {"latch or barrier", event}},
      {any("__atomic_futex_unsigned thread::park Parker::park ::mpsc:: ::mpmc:: runtime.futex "
           "gomp_thread_start GOMP_parallel_end spinpark::sched::detail"),
       {"event", event}},
      {any("sem_wait sem_timedwait sem_clockwait semaphore PyThread_acquire_lock"), {"semaphore"}},
  };
  return signs;
}

// A lock's users cannot all be asleep, for one of them holds it. But threads that each come once
// are not known to be users until they wait, so then only a longer time counts.
bool looks_idle(const lock_report& lock, crowding crowd) {
  if (lock.threads == 1 || lock.is_merged) return true;  // Such as objects made for one wait each.
  const double share = lock.waits.count > 2 * std::uint64_t{lock.threads} ? 0.3 : 0.6;
  return static_cast<double>(crowd.all) > share * static_cast<double>(crowd.any);
}

bool is_called_a_lock(const lock_report& lock) {
  std::string names = lock.needs_common_site ? lock.family : "";
  if (!lock.waiters.empty()) names += ':' + site_function(lock.waiters.front().stack);
  if (names.find("PyThread_") != std::string::npos) return false;  // Python's events use it too.
  return std::ranges::any_of(
      words_in(names), [](const std::string& word) { return word == "lock" || word == "mutex"; });
}

}  // namespace

wait_meaning meaning_of(const call_stack& stack) {
  // Beyond the program's own first frames, names say what it was doing, not how it waits.
  std::string names;
  int own_frames = 0;
  for (const frame* each : stack) {
    // Rust calls every closure through a call_once in these crates, which initializes nothing.
    const bool is_in_crate = each->name.starts_with("core::") || each->name.starts_with("alloc::");
    if (is_in_crate && each->is_wrapper) continue;
    names += each->name + ' ';
    if (!each->is_wrapper && ++own_frames == 2) break;
  }
  for (const stack_sign& sign : stack_signs()) {
    for (const std::string& part : sign.parts) {
      if (names.find(part) != std::string::npos) return sign.meaning;
    }
  }
  return {};
}

bool is_in_python_lock(const call_stack& stack) {
  return std::ranges::any_of(
      stack, [](const frame* each) { return each->name.starts_with("PyThread_acquire_lock"); });
}

void judge(lock_report& lock, const format::lock_record& record, std::optional<crowding> crowd) {
  using format::lock_kind;
  const lock_kind kind = record.kind;
  lock.kind = kind_name(kind);
  lock.is_contention = format::is_contention(kind);
  if (kind != lock_kind::futex && kind != lock_kind::condition && kind != lock_kind::semaphore)
    return;

  const wait_meaning meaning =
      lock.waiters.empty() ? wait_meaning{} : meaning_of(lock.waiters.front().stack);
  const bool is_python = kind != lock_kind::semaphore && lock.family == "_PyRuntime";
  if (is_python || meaning.kind == std::string_view(interpreter_lock)) {
    lock.kind = interpreter_lock;
    lock.name = lock.lasting_name = lock.family = "Python's interpreter lock";
    lock.needs_common_site = false;
    lock.is_per_thread = lock.is_contention = true;
    return;
  }
  if (kind == lock_kind::condition) return;
  if (kind == lock_kind::futex) {
    lock.kind = meaning.kind;
    lock.is_per_thread = meaning.is_per_thread;
    lock.is_contention = meaning.purpose != wait_purpose::event;
    if (meaning.purpose != wait_purpose::unknown) return;
  }
  lock.is_guess = true;
  lock.is_probably_idle = crowd && (record.flags & format::lock_flag::mutex_like) == 0 &&
                          !is_called_a_lock(lock) && looks_idle(lock, *crowd);
  lock.is_contention = !lock.is_probably_idle;
}

bool is_parking_place(const lock_report& group, std::uint64_t duration) {
  constexpr std::uint64_t shortest = 300'000'000;
  const std::uint64_t each = group.waits.time / group.members.size();
  if (group.kind != "mutex" || group.threads != 1 || each < std::max(duration / 2, shortest))
    return false;
  using enum format::thread_activity;
  const auto while_holder_was = [&](format::thread_activity activity) {
    const auto found =
        group.holder_activities.find(activity_name(static_cast<std::uint64_t>(activity)));
    return found != group.holder_activities.end() ? found->second : 0;
  };
  if (while_holder_was(in_event_loop) > group.waits.time / 2) return true;
  return group.members.size() > 1 && group.holder_waits_for.empty() &&
         while_holder_was(running) + while_holder_was(runnable) <= group.waits.time / 2;
}

}  // namespace spinpark::profiler
