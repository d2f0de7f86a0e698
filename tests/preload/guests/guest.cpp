// Scenes that need a fresh process, in which no lock has been contended yet. The argument names
// one.
#include <dlfcn.h>
#include <fcntl.h>
#include <linux/capability.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <threads.h>

#include <csignal>
#include <cstddef>
#include <cstdio>
#include <string_view>
#include <utility>

#include "../../support/sleeper.hpp"
#include "../workout.hpp"

namespace {

using namespace test;

bool contend() { return workout().run(); }

bool allocate() {
  run_threads(4, [](int /*index*/) {
    for (int round = 0; round < 2000; ++round) {
      void* volatile block = std::malloc(64);
      std::free(block);
    }
  });
  return contend() && use_forwarded_objects();
}

// Ten calls of each function on objects that the preload runs, and three on objects of glibc's.
bool make_counted_calls() {
  int errors = 0;
  for (int call = 0; call < 13; ++call) {
    const mutex_kind& kind = call < 10 ? normal : shared;
    pthread_mutex_t mutex;
    pthread_cond_t condition;
    errors |= initialize(mutex, kind);
    errors |= initialize(condition, CLOCK_REALTIME, kind.sharing);
    errors |= pthread_mutex_lock(&mutex);
    errors |= pthread_cond_signal(&condition);
    errors |= pthread_mutex_unlock(&mutex);
  }
  return errors == 0;
}

// Four bytes off their alignment, as under #pragma pack(4), and across a cache line's end.
bool use_packed_objects() {
  alignas(64) static std::array<char, 256> bytes;
  auto* mutex = reinterpret_cast<pthread_mutex_t*>(&bytes[36]);
  auto* rwlock = reinterpret_cast<pthread_rwlock_t*>(&bytes[128 + 44]);
  std::atomic<int> errors{pthread_mutex_lock(mutex) | pthread_rwlock_wrlock(rwlock)};
  sleeper locker([&] { errors |= pthread_mutex_lock(mutex) | pthread_mutex_unlock(mutex); });
  sleeper reader([&] { errors |= pthread_rwlock_rdlock(rwlock) | pthread_rwlock_unlock(rwlock); });
  errors |= pthread_mutex_unlock(mutex) | pthread_rwlock_unlock(rwlock);
  locker.join();
  reader.join();
  return errors == 0;
}

// Timed by the kernel's own clock, which no interposer changes.
bool wait_300_ms() {
  const auto true_time = [] {
    timespec time{};
    syscall(SYS_clock_gettime, CLOCK_BOOTTIME, &time);
    return std::chrono::seconds(time.tv_sec) + std::chrono::nanoseconds(time.tv_nsec);
  };
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
  const auto start = true_time();
  const timespec deadline = after(300ms);
  pthread_mutex_lock(&mutex);
  return pthread_cond_timedwait(&condition, &mutex, &deadline) == ETIMEDOUT &&
         true_time() - start > 290ms;
}

// Every new mapping must be locked, and no more can be. Root's capabilities would lift the limit.
bool use_up_locked_memory() {
  __user_cap_header_struct caller{_LINUX_CAPABILITY_VERSION_3, 0};
  const std::array<__user_cap_data_struct, 2> no_capabilities{};
  const rlimit one_byte{1, 1};  // With none, mlockall() is refused.
  return syscall(SYS_capset, &caller, no_capabilities.data()) == 0 &&
         setrlimit(RLIMIT_MEMLOCK, &one_byte) == 0 && mlockall(MCL_FUTURE) == 0 &&
         mmap(nullptr, 1, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == MAP_FAILED;
}

// For versioned_interposer.c.
bool call_every_name() {
  pthread_cond_t condition = PTHREAD_COND_INITIALIZER;
  pthread_mutex_t mutex = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
  mtx_t c11_mutex{};
  const auto old_signal = reinterpret_cast<int (*)(pthread_cond_t*)>(
      dlvsym(RTLD_DEFAULT, "pthread_cond_signal", "GLIBC_2.2.5"));
  return pthread_cond_signal(&condition) == 0 && old_signal(&condition) == 0 &&
         pthread_mutex_lock(&mutex) == 0 && mtx_trylock(&c11_mutex) == 0;
}

// For version_seeker.c.
bool look_up_and_try() {
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  return dlsym(RTLD_DEFAULT, "getpid") != nullptr && pthread_mutex_trylock(&mutex) == 0;
}

bool contend_at_exit() {
  return std::atexit([] { std::puts(contend() ? "exit worked" : "exit failed"); }) == 0;
}

bool exit_with_waiters() {
  static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  static std::atomic<pid_t> waiter;
  pthread_mutex_lock(&mutex);
  std::thread([] {
    waiter = gettid();
    pthread_mutex_lock(&mutex);
  }).detach();
  wait_until([] { return is_asleep(waiter); });
  return true;
}

bool print_belongings() {
  const bool worked = contend() && use_forwarded_objects();
  // A joined thread can still be listed for a moment. One that the preload started would stay.
  wait_until([] {
    std::string status;
    std::getline(std::ifstream("/proc/self/status"), status, '\0');
    return status.find("Threads:\t1\n") != std::string::npos;
  });
  for (int descriptor = 0; descriptor < 4096; ++descriptor) {
    if (fcntl(descriptor, F_GETFD) >= 0) std::printf("descriptor %d\n", descriptor);
  }
  std::ifstream status("/proc/self/status");
  for (std::string line; std::getline(status, line);) {
    if (line.starts_with("Sig") && !line.starts_with("SigQ")) std::puts(line.c_str());
  }
  return worked;
}

// Confines the calling thread to the promised system calls, with `on_mmap` as the fate of mmap.
bool enter_sandbox(unsigned on_mmap) {
  std::array<sock_filter, 20> rules{};  // Not on the heap: freeing may take system calls.
  unsigned short size = 0;
  rules.at(size++) = BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr));
  const auto add_rule = [&](int call, unsigned action) {
    rules.at(size++) = BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, static_cast<unsigned>(call), 0, 1);
    rules.at(size++) = BPF_STMT(BPF_RET | BPF_K, action);
  };
  // The last is for the handler that notes a forbidden call.
  for (const int call : {SYS_futex, SYS_gettid, SYS_sched_yield, SYS_sched_getscheduler,
                         SYS_clock_gettime, SYS_gettimeofday, SYS_rt_sigreturn}) {
    add_rule(call, SECCOMP_RET_ALLOW);
  }
  add_rule(SYS_mmap, on_mmap);
  rules.at(size++) = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP);
  const sock_fprog filter{size, rules.data()};
  // Not through libc, or the preload would confine itself.
  return syscall(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
         syscall(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0;
}

std::atomic<int> forbidden_call{-1};

// Runs enough workouts at once to outgrow a small reserve of wait nodes. Each player first calls
// `confine`, and never ends: ending a thread takes system calls of its own.
bool contend_confined(bool (*confine)()) {
  static std::array<workout, 80> workouts;
  static std::atomic<std::size_t> finished;
  static std::atomic<bool> all_confined{true};
  static pthread_barrier_t start;
  constexpr unsigned players = workouts.size() * workout::players;

  struct sigaction action {};
  action.sa_flags = SA_SIGINFO;
  action.sa_sigaction = [](int, siginfo_t* call, void*) { forbidden_call = call->si_syscall; };
  sigaction(SIGSYS, &action, nullptr);

  pthread_barrier_init(&start, nullptr, players);
  for (std::size_t player = 0; player < players; ++player) {
    std::thread([player, confine] {
      pthread_barrier_wait(&start);
      if (!confine()) all_confined = false;
      pthread_barrier_wait(&start);
      workouts.at(player / workout::players).play();
      ++finished;
      while (true) nap(1h);
    }).detach();
  }
  wait_until([] { return finished == players; });
  if (!all_confined) std::perror("could not confine a thread");
  if (forbidden_call >= 0) dprintf(STDERR_FILENO, "system call %d\n", forbidden_call.load());
  bool worked = all_confined && forbidden_call < 0;
  for (const workout& each : workouts) worked = worked && each.succeeded();
  return worked;
}

bool forbid_other_calls() { return enter_sandbox(SECCOMP_RET_ALLOW); }
bool make_mmap_fail() { return enter_sandbox(SECCOMP_RET_ERRNO | ENOMEM); }
bool exhaust_address_space() {
  const rlimit none{0, 0};
  return setrlimit(RLIMIT_AS, &none) == 0;
}

constexpr auto scenes = std::to_array<std::pair<std::string_view, bool (*)()>>({
    {"contend", contend},
    {"allocate", allocate},
    {"counted-calls", make_counted_calls},
    {"forwarded", use_forwarded_objects},
    {"packed", use_packed_objects},
    {"timed-wait", wait_300_ms},
    {"locked-memory", [] { return use_up_locked_memory() && wait_300_ms(); }},
    {"every-name", call_every_name},
    {"look-up-and-try", look_up_and_try},
    {"at-exit", contend_at_exit},
    {"exit-with-waiters", exit_with_waiters},
    {"belongings", print_belongings},
    {"sandbox", [] { return contend_confined(forbid_other_calls); }},
    {"failing-mmap", [] { return contend_confined(make_mmap_fail); }},
    {"no-address-space", [] { return contend_confined(exhaust_address_space); }},
});

// The loader calls this before the constructor of any library, libc's included.
void before_constructors(int count, char** arguments, char** /*environment*/) {
  if (count != 3 || std::string_view(arguments[2]) != "early") return;
  if (contend() && use_forwarded_objects()) dprintf(STDOUT_FILENO, "start worked\n");
}
[[gnu::used, gnu::section(".preinit_array")]] const auto preinit = before_constructors;

}  // namespace

// Like a program whose own getenv() is not ready yet. The preload must still find its settings.
char* getenv(const char* /*name*/) noexcept { return nullptr; }

int main(int count, char** arguments) {
  for (const auto& [name, scene] : scenes) {
    if (count > 1 && name == arguments[1]) return scene() ? 0 : 1;
  }
  dprintf(STDERR_FILENO, "no such scene\n");
  return 2;
}
