// Programs that wait on what is not one of the preload's locks, chosen by the arguments. Each that
// contends prints the nanoseconds that its threads measured for themselves.
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <pthread.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/file.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <algorithm>
#include <condition_variable>
#include <csignal>
#include <cstdio>
#include <ctime>
#include <functional>
#include <latch>
#include <map>
#include <mutex>
#include <semaphore>
#include <shared_mutex>
#include <vector>

#include <spinpark/guarded.hpp>
#include <spinpark/semaphore.hpp>
#include <spinpark/set_name.hpp>

#include "turns.hpp"

namespace yard {

void mutex_with(int (*set)(pthread_mutexattr_t*, int), int value) {
  static pthread_mutex_t crane;
  pthread_mutexattr_t attributes;
  pthread_mutexattr_init(&attributes);
  set(&attributes, value);
  pthread_mutex_init(&crane, &attributes);
  take_turns(&crane, pthread_mutex_lock, pthread_mutex_unlock);
}

void shared_rwlock() {
  static pthread_rwlock_t crane;
  pthread_rwlockattr_t attributes;
  pthread_rwlockattr_init(&attributes);
  pthread_rwlockattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
  pthread_rwlock_init(&crane, &attributes);
  take_turns(&crane, pthread_rwlock_wrlock, pthread_rwlock_unlock);
}

void posix_semaphore() {
  static sem_t crane;
  sem_init(&crane, 0, 1);
  take_turns(&crane, sem_wait, sem_post);
}

void atomic_flag() {
  static std::atomic<int> crane;
  take_turns(
      [] {
        while (crane.exchange(1) != 0) crane.wait(1);
      },
      [] {
        crane = 0;
        crane.notify_all();
      });
}

void standard_semaphore() {
  static std::binary_semaphore crane(1);
  take_turns([] { crane.acquire(); }, [] { crane.release(); });
}

void file_lock() {
  static constexpr auto file = [] {
    static thread_local const int own = open("locked", O_CREAT | O_RDWR | O_CLOEXEC, 0600);
    return own;
  };
  take_turns([] { flock(file(), LOCK_EX); }, [] { flock(file(), LOCK_UN); });
}

// The waiter comes while the variable is being initialized.
void slow_initialization() {
  static const bool is_ready = [] {
    start_waiter(slow_initialization).detach();
    sleep_until_sampled(300ms);
    return true;
  }();
  if (!is_ready) std::abort();
}

// ---- Ranking

[[gnu::noinline]] void use_object(std::mutex& lock) { const std::lock_guard guard(lock); }
[[gnu::noinline]] void use_registry(std::mutex& lock) {
  const std::lock_guard guard(lock);
  asm volatile("nop");  // Or the two functions would be folded into one.
}

void delay(std::mutex& lock, void (*use)(std::mutex&), std::chrono::milliseconds hold) {
  std::unique_lock guard(lock);
  const std::jthread waiter = start_waiter([&] { use(lock); });
  sleep_for(hold);
  guard.unlock();
}

std::mutex registry;

void objects() {
  std::vector<std::mutex> locks(200);
  // A busy machine can stretch any one of these, and the registry must still lose more.
  std::chrono::steady_clock::duration longest{};
  for (std::mutex& lock : locks) {
    const auto start = std::chrono::steady_clock::now();
    delay(lock, use_object, 5ms);
    longest = std::max(longest, std::chrono::steady_clock::now() - start);
  }
  delay(registry, use_registry, std::chrono::ceil<std::chrono::milliseconds>(longest) + 85ms);
}

[[gnu::noinline]] void make_shard(std::mutex& lock) {
  pthread_mutex_init(lock.native_handle(), nullptr);
  test::stay_on_stack();
}

void shards() {
  std::vector<std::mutex> locks(16);
  static std::array<std::mutex, 4> stripes;
  for (std::mutex& lock : locks) {
    make_shard(lock);
    delay(lock, (&lock - locks.data()) % 2 != 0 ? use_object : use_registry, 1ms);
  }
  for (std::mutex& lock : stripes) delay(lock, use_object, 1ms);
}

void idle_pool() {
  static spinpark::counting_semaphore<> jobs(0);
  std::array<std::jthread, 4> pool;
  const auto start = steady_clock::now();
  for (std::jthread& worker : pool) worker = start_waiter([] { jobs.acquire(); });
  const auto gathering = steady_clock::now() - start;
  delay(registry, use_registry, 50ms);
  sleep_until_sampled(400ms + 3 * gathering);  // For most of the time, all must be waiting.
  jobs.release(pool.size());
}

// As Redis parks its I/O threads.
void parked_threads() {
  static std::mutex parking;
  std::unique_lock guard(parking);
  const std::jthread parked = start_waiter([] { use_object(parking); });
  delay(registry, use_registry, 20ms);
  epoll_event event{};
  const auto start = steady_clock::now();
  epoll_wait(epoll_create1(EPOLL_CLOEXEC), &event, 1, 1000);
  if (steady_clock::now() - start < 1s) std::abort();
  guard.unlock();
}

// The holder of `outer` waits for `inner`, whose holder sleeps. That of `busy` computes.
void holders() {
  static std::mutex outer;
  static std::mutex inner;
  static std::mutex busy;
  pthread_setname_np(pthread_self(), "foreman");
  {
    std::unique_lock guard(inner);
    const std::jthread middle = start_waiter([] {
      pthread_setname_np(pthread_self(), "\x1b[2J<b>");
      const std::lock_guard held(outer);
      use_object(inner);
    });
    const std::jthread last = start_waiter([] {
      pthread_setname_np(pthread_self(), "docker");
      use_registry(outer);
    });
    sleep_until_sampled(300ms);
    guard.unlock();
  }
  // The holder is a new thread that never sleeps, so that no sample can find it blocked.
  std::atomic<bool> is_held{false};
  std::atomic<bool> is_wanted{false};
  const std::jthread worker([&] {
    const std::lock_guard guard(busy);
    is_held = true;
    while (!is_wanted) {
    }
    for (const std::clock_t end = std::clock() + CLOCKS_PER_SEC / 4; std::clock() < end;) {
    }
  });
  while (!is_held) sleep_for(100us);
  is_wanted = true;
  use_object(busy);
}

// The holder shares its CPU with three others that never sleep.
void starved_holder() {
  cpu_set_t one{};
  CPU_SET(static_cast<unsigned>(sched_getcpu()), &one);
  sched_setaffinity(0, sizeof one, &one);
  std::unique_lock guard(registry);
  const std::jthread waiter = start_waiter([] { use_object(registry); });
  const auto compute = [end = std::clock() + CLOCKS_PER_SEC * 2 / 5] {
    while (std::clock() < end) {
    }
  };
  const std::array rivals{std::jthread(compute), std::jthread(compute), std::jthread(compute)};
  compute();
  guard.unlock();
}

void named_guarded() {
  const auto count = std::make_unique<spinpark::guarded<int>>();
  spinpark::set_name(*count, "pallets");
  const std::jthread waiter =
      start_waiter([&] { (void)count->lock_when([](int value) { return value != 0; }); });
  count->with_lock([](int& value) { ++value; });
}

// ---- Hangs, for attaching to

void announce() {
  prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);  // For machines with Yama.
  std::puts("ready");
  std::fflush(stdout);
}

std::mutex gate;
std::shared_mutex manifest;

template <class First, class Second>
[[gnu::noinline]] void cross(First& first, Second& second, std::latch& both_hold) {
  const std::lock_guard held(first);
  both_hold.arrive_and_wait();
  const std::lock_guard wanted(second);
}

void cycle() {
  std::latch both_hold(2);
  const std::jthread one([&] { cross(gate, manifest, both_hold); });
  const std::jthread other([&] { cross(manifest, gate, both_hold); });
  announce();
  pause();
}

// Others are ahead of the cycle's threads in the queue of each lock.
template <class Mutex>
void queued_cycle(void (*close)(Mutex&, std::latch&)) {
  static Mutex hatch;
  std::latch all_wait(3);
  std::vector<std::jthread> threads;
  threads.push_back(start_waiter([&] { cross(hatch, gate, all_wait); }));
  threads.push_back(start_waiter([&] { close(hatch, all_wait); }));
  for (int count = 0; count < 2; ++count) {
    threads.push_back(start_waiter([] { use_object(gate); }));
    threads.push_back(start_waiter([] { const std::lock_guard guard(hatch); }));
  }
  all_wait.count_down();
  announce();
  pause();
}

template <class Mutex>
void lock_under_gate(Mutex& lock, std::latch& all_wait) {
  cross(gate, lock, all_wait);
}

void read_under_gate(std::shared_mutex& lock, std::latch& all_wait) {
  const std::lock_guard held(gate);
  all_wait.arrive_and_wait();
  const std::shared_lock wanted(lock);
}

void try_under_gate(std::timed_mutex& lock, std::latch& all_wait) {
  const std::lock_guard held(gate);
  all_wait.arrive_and_wait();
  if (lock.try_lock_for(1h)) std::abort();
}

// The waiter is signalled, but cannot have its mutex back.
void signalled_cycle() {
  static std::condition_variable bell;
  const std::jthread waiter = start_waiter([] {
    const std::lock_guard held(gate);
    std::unique_lock guard(registry);
    bell.wait(guard);
  });
  const std::lock_guard held(registry);
  bell.notify_one();
  announce();
  use_object(gate);
}

void unsignalled() {
  static std::condition_variable bell;
  const auto wait = [] {
    std::unique_lock guard(registry);
    bell.wait(guard);
  };
  const std::array waiters{start_waiter(wait), start_waiter(wait)};
  announce();
}

void join_while_holding() {
  const std::lock_guard guard(gate);
  std::jthread worker = start_waiter([] { use_object(gate); });
  announce();
  worker.join();
}

void exited_owner() {
  std::jthread([] { gate.lock(); }).join();
  announce();
  use_object(gate);
}

void holder_reads() {
  const std::lock_guard guard(gate);
  const std::jthread waiter = start_waiter([] { use_object(gate); });
  announce();
  char letter = 0;
  std::array<int, 2> ends{};
  if (pipe(ends.data()) != 0 || read(ends[0], &letter, 1) != 0) std::abort();
}

// Every thread waits, but for what a signal handler would post.
void waits_for_signal() {
  static std::atomic<int> work;
  const std::jthread worker = start_waiter([] { work.wait(0); });
  announce();
  work.wait(0);
}

// The same, but one waits for a lock, and the signal comes.
void holds_until_signal() {
  static std::atomic<int> work;
  std::signal(SIGUSR1, [](int /*signal*/) {
    work = 1;
    work.notify_all();
  });
  std::unique_lock guard(gate);
  const std::jthread waiter = start_waiter([] { use_object(gate); });
  work.wait(0);
  guard.unlock();
}

void exits_while_idle() {
  static sem_t jobs;
  sem_init(&jobs, 0, 0);
  start_waiter([] { sem_wait(&jobs); }).detach();
}

void holds_until_posted() {
  static sem_t never;
  sem_init(&never, 0, 0);
  const std::lock_guard guard(gate);
  const std::jthread waiter = start_waiter([] { use_object(gate); });
  sem_wait(&never);
}

// A thread parks itself on a mutex, and the program ends.
void exits_while_parked() {
  start_waiter([] {
    const std::lock_guard guard(gate);
    use_object(gate);
  }).detach();
}

// ---- Surroundings

void forbid_calls() {
  std::vector<sock_filter> rules{BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr))};
  for (const int call :
       {SYS_tgkill, SYS_kill, SYS_madvise, SYS_openat, SYS_newfstatat, SYS_readlinkat}) {
    rules.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, static_cast<unsigned>(call), 0, 1));
    rules.push_back(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS));
  }
  rules.push_back(BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW));
  const sock_fprog filter{static_cast<unsigned short>(rules.size()), rules.data()};
  if (prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) != 0 ||
      prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) != 0)
    std::abort();
}

// A thread's first lock, a first wait and a fork, each under the filter.
void sandboxed() {
  for (int round = 0; round < 8; ++round) std::jthread([] { use_object(registry); }).join();
  static std::timed_mutex crane;
  const std::lock_guard guard(crane);
  std::jthread([] {
    forbid_calls();
    const bool was_taken = crane.try_lock_for(1ms);
    int status = 0;
    if (fork() == 0) _exit(crane.try_lock_for(1ms) ? 1 : 0);
    wait(&status);
    _exit(was_taken || status != 0 ? 1 : 0);  // A thread's own end would call madvise.
  }).join();
}

void forks_without_handlers() {
  use_object(registry);
  if (_Fork() == 0) {
    delay(registry, use_registry, 1ms);
    _exit(0);
  }
  wait(nullptr);
}

void cancelled_wait() {
  static sem_t never;
  sem_init(&never, 0, 0);
  std::jthread waiter = start_waiter([] { sem_wait(&never); });
  pthread_cancel(waiter.native_handle());
}

void shared_condition() {
  static pthread_cond_t bell;
  pthread_condattr_t attributes;
  pthread_condattr_init(&attributes);
  pthread_condattr_setpshared(&attributes, PTHREAD_PROCESS_SHARED);
  pthread_cond_init(&bell, &attributes);
  const std::jthread waiter = start_waiter([] {
    const std::lock_guard guard(registry);
    pthread_cond_wait(&bell, registry.native_handle());
  });
  delay(registry, use_registry, 10ms);
  pthread_cond_signal(&bell);
}

// Its lock changes hands so often that many waits end while they are being read.
void hand_over() {
  announce();
  const auto lock = std::make_unique<std::mutex>();
  const auto work = [&] {
    while (true) {
      const std::lock_guard guard(*lock);
      sleep_for(100us);
    }
  };
  const std::array workers{std::jthread(work), std::jthread(work), std::jthread(work)};
}

// Threads and mappings come and go, as fast as they can.
void churn() {
  announce();
  while (true) {
    auto flag = std::make_unique<std::array<std::atomic<int>, 100'000>>();  // Mapped by itself.
    const std::jthread waiter([&] { flag->front().wait(0); });
    sleep_for(200us);
    flag->front() = 1;
    flag->front().notify_one();
  }
}

}  // namespace yard

int main(int argc, char** argv) {
  using namespace yard;
  const std::map<std::string, void (*)()> scenarios{
      {"robust", [] { mutex_with(pthread_mutexattr_setrobust, PTHREAD_MUTEX_ROBUST); }},
      {"inheriting", [] { mutex_with(pthread_mutexattr_setprotocol, PTHREAD_PRIO_INHERIT); }},
      {"shared-mutex", [] { mutex_with(pthread_mutexattr_setpshared, PTHREAD_PROCESS_SHARED); }},
      {"plain", [] { mutex_with(pthread_mutexattr_settype, PTHREAD_MUTEX_NORMAL); }},
      {"shared-rwlock", shared_rwlock},
      {"sem_t", posix_semaphore},
      {"atomic", atomic_flag},
      {"binary_semaphore", standard_semaphore},
      {"flockfile", [] { take_turns(stderr, flockfile, funlockfile); }},
      {"flock", file_lock},
      {"static", slow_initialization},
      {"objects", objects},
      {"shards", shards},
      {"pool", idle_pool},
      {"parked", parked_threads},
      {"holders", holders},
      {"guarded", named_guarded},
      {"starved", starved_holder},
      {"cycle", cycle},
      {"queued-mutex", [] { queued_cycle(lock_under_gate<std::mutex>); }},
      {"queued-writer", [] { queued_cycle(lock_under_gate<std::shared_mutex>); }},
      {"queued-reader", [] { queued_cycle(read_under_gate); }},
      {"queued-timed", [] { queued_cycle(try_under_gate); }},
      {"unsignalled", unsignalled},
      {"signalled", signalled_cycle},
      {"until-signal", holds_until_signal},
      {"until-posted", holds_until_posted},
      {"exits-idle", exits_while_idle},
      {"exits-parked", exits_while_parked},
      {"join", join_while_holding},
      {"exited", exited_owner},
      {"reads", holder_reads},
      {"signal", waits_for_signal},
      {"sandboxed", sandboxed},
      {"raw-fork", forks_without_handlers},
      {"cancelled", cancelled_wait},
      {"shared-condition", shared_condition},
      {"hand-over", hand_over},
      {"churn", churn},
      {"ready", announce},
      {"private", [] { prctl(PR_SET_DUMPABLE, 0); }},
      {"stop", [] { raise(SIGSTOP); }},
  };
  alarm(50);  // Several never end, and must not outlive a test that is killed.
  for (int index = 1; index < argc; ++index) scenarios.at(argv[index])();
}
