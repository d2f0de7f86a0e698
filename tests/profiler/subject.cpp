// Programs whose locking is known, chosen by the first argument. They know nothing of spinpark.
// Tests find the lines that a report should name by their `// @label` comments.
#include <dlfcn.h>
#include <pthread.h>
#include <sys/wait.h>
#include <condition_variable>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <latch>
#include <map>
#include <mutex>
#include <shared_mutex>
#include <vector>

#include "staging.hpp"

namespace bank {

using namespace std::chrono_literals;
using std::chrono::steady_clock;
using std::this_thread::sleep_for;
using test::start_waiter;

std::mutex ledger;
std::mutex vault;
std::shared_mutex rates;
std::atomic<long long> nanoseconds_waited;

struct branch {
  std::array<char, 64> name;
  std::mutex till;
} high_street;

[[gnu::always_inline]] inline void post_entry(std::mutex& lock) {
  const std::lock_guard guard(lock);  // @post_entry
}

[[gnu::noinline]] void deposit(std::mutex& lock) {
  const auto start = steady_clock::now();
  post_entry(lock);  // @deposit
  nanoseconds_waited += (steady_clock::now() - start) / 1ns;
}

// Keeps each of `count` threads waiting for `hold` or longer. Returns their own sum of the waits.
[[gnu::noinline]] long long audit(std::mutex& lock, std::size_t count,
                                  std::chrono::milliseconds hold) {
  std::vector<std::jthread> waiters(count);
  {
    const std::lock_guard guard(lock);  // @audit
    for (std::jthread& waiter : waiters) waiter = start_waiter([&] { deposit(lock); });
    sleep_for(hold);
  }
  waiters.clear();
  return nanoseconds_waited.exchange(0);
}

void ten_waiters() {
  std::printf("%lld\n", audit(ledger, 10, 10ms));
  std::fflush(stdout);
}

void many_short_waits() {
  const long long one_long = audit(vault, 1, 30ms);
  long long total = 0;
  for (int round = 0; round < 200 || total < 3 * one_long; ++round) total += audit(ledger, 1, 0ms);
}

void idle_pool() {
  static std::condition_variable has_work;
  bool is_closing = false;
  std::vector<std::jthread> pool(4);
  for (std::jthread& worker : pool) {
    worker = start_waiter([&] {
      std::unique_lock guard(vault);
      has_work.wait(guard, [&] { return is_closing; });
    });
  }
  audit(ledger, 1, 20ms);
  const std::lock_guard guard(vault);
  is_closing = true;
  has_work.notify_all();
}

void one_address_twice() {
  alignas(std::mutex) std::array<char, sizeof(std::mutex)> place{};
  audit(*new (place.data()) std::mutex, 2, 1ms);
  audit(*new (place.data()) std::mutex, 3, 1ms);
}

[[gnu::noinline]] void open_account(std::mutex& lock) {
  pthread_mutex_init(lock.native_handle(), nullptr);  // @open_account
  test::stay_on_stack();
}

void every_kind() {
  audit(high_street.till, 1, 1ms);
  std::mutex initialized;
  open_account(initialized);
  audit(initialized, 1, 1ms);
  std::mutex plain;
  audit(plain, 1, 1ms);

  rates.lock_shared();  // @read_rates
  const std::jthread writer = start_waiter([] { const std::lock_guard guard(rates); });
  rates.unlock_shared();

  static pthread_spinlock_t counter;
  pthread_spin_init(&counter, PTHREAD_PROCESS_PRIVATE);
  pthread_spin_lock(&counter);
  const std::jthread spinner = start_waiter([] {  // The preload's spinners sleep in the end.
    pthread_spin_lock(&counter);
    pthread_spin_unlock(&counter);
  });
  pthread_spin_unlock(&counter);
}

void plugin() {
  void* library = dlopen(PLUGIN, RTLD_NOW);
  if (library == nullptr) std::abort();
  reinterpret_cast<void (*)()>(dlsym(library, "contend_in_plugin"))();
  dlclose(library);
}

void children() {
  audit(ledger, 1, 1ms);
  for (const bool execs : {false, true}) {
    if (fork() == 0) {
      if (execs) execl("/proc/self/exe", "subject", "ten", nullptr);
      audit(ledger, 2, 1ms);
      _exit(0);
    }
    wait(nullptr);
  }
}

// _Fork runs no handlers, so this child has no record until the test opens the pipe named go.
void late_child() {
  if (_Fork() != 0) return;
  alarm(50);
  close(open("go", O_RDONLY | O_CLOEXEC));
  execl("/proc/self/exe", "subject", "ten", nullptr);
  std::abort();
}

void announce() {
  std::puts("ready");
  std::fflush(stdout);
}

void long_hold() {
  const std::lock_guard guard(ledger);  // @long_hold
  const std::jthread waiter = start_waiter([] { deposit(ledger); });
  announce();
  pause();
}

template <class First, class Second>
[[gnu::noinline]] void transfer(First& from, Second& to, std::latch& all_hold) {
  const std::lock_guard first(from);  // @transfer_from
  all_hold.arrive_and_wait();
  const std::lock_guard second(to);  // @transfer_to
}

void cycle() {
  std::latch all_hold(3);
  const std::jthread one([&] { transfer(ledger, vault, all_hold); });
  const std::jthread other([&] { transfer(vault, rates, all_hold); });
  announce();
  transfer(rates, ledger, all_hold);
}

void self_deadlock() {
  std::latch alone(1);
  announce();
  transfer(ledger, ledger, alone);
}

// exit() flushes streams after every library's destructors, the recorder's among them.
void deadlock_in_exit() {
  cookie_io_functions_t stream{};
  stream.write = [](void* /*cookie*/, const char* /*text*/, std::size_t /*size*/) -> ssize_t {
    self_deadlock();
    return 0;
  };
  std::fputc('x', fopencookie(nullptr, "w", stream));
}

// Before the cycle, one of its locks is left held by this thread and one by another.
void initialize_held_locks() {
  ledger.lock();
  std::jthread([] { vault.lock(); }).join();
  open_account(ledger);
  open_account(vault);
}

void exited_owner() {
  std::jthread([] {
    ledger.lock();  // @abandon
    test::stay_on_stack();
  }).join();
  announce();
  deposit(ledger);
}

// The second read lock queues behind a writer that waits for the first.
void reader_behind_writer() {
  static pthread_rwlock_t index = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
  pthread_rwlock_rdlock(&index);
  const std::jthread writer = start_waiter([] { pthread_rwlock_wrlock(&index); });
  announce();
  pthread_rwlock_rdlock(&index);
}

void timed_cycle() {
  static std::timed_mutex patient;
  const std::lock_guard guard(ledger);
  const std::jthread other = start_waiter([] {
    const std::lock_guard held(patient);
    deposit(ledger);
  });
  announce();
  if (patient.try_lock_for(1h)) std::abort();
}

// Each thread waits for either lock while it holds the other, but never at the same time as
// another.
void churn() {
  static std::shared_mutex direction;
  const auto work = [](bool is_forward) {
    while (true) {
      is_forward ? direction.lock_shared() : direction.lock();
      {
        const std::lock_guard first(is_forward ? ledger : vault);
        const std::lock_guard second(is_forward ? vault : ledger);
        sleep_for(50us);
      }
      is_forward ? direction.unlock_shared() : direction.unlock();
      sleep_for(100us);
    }
  };
  const std::array threads{std::jthread(work, true), std::jthread(work, true),
                           std::jthread(work, false), std::jthread(work, false)};
  announce();
}

}  // namespace bank

int main(int argc, char** argv) {
  using namespace bank;
  const std::map<std::string, void (*)()> scenarios{
      {"ten", ten_waiters},
      {"short", many_short_waits},
      {"pool", idle_pool},
      {"crowd", [] { audit(ledger, 500, 1ms); }},
      {"reuse", one_address_twice},
      {"kinds", every_kind},
      {"plugin", plugin},
      {"children", children},
      {"late-child", late_child},
      {"hold", long_hold},
      {"cycle", cycle},
      {"self", self_deadlock},
      {"in-exit", deadlock_in_exit},
      {"init-held", initialize_held_locks},
      {"exited", exited_owner},
      {"queued", reader_behind_writer},
      {"timed", timed_cycle},
      {"churn", churn},
      {"segv", [] { raise(SIGSEGV); }},
      {"kill", [] { raise(SIGKILL); }},
      {"_exit", [] { _exit(7); }},
  };
  alarm(50);  // Several never end, and must not outlive a test that is killed.
  for (int index = 1; index < argc; ++index) scenarios.at(argv[index])();
}
