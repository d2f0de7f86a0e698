// Confines itself, before any library's constructor, to the system calls of glibc's own locks, and
// then contends. With "early" the threads begin at once; otherwise when main() does. With
// "as a browser" it confines itself only in main(), and through libc.
#include <dlfcn.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>

#include <csignal>
#include <cstddef>
#include <cstdio>
#include <optional>
#include <string_view>

#include "../workout.hpp"

namespace {

using namespace test;

constexpr std::string_view as_a_browser = "as a browser";
constexpr std::size_t tables = 40;
constexpr std::size_t players = tables * workout::players;

// Made inside the sandbox, since that is a first call of the preload.
constinit std::array<std::optional<workout>, tables> workouts;
pthread_barrier_t start;
pthread_barrier_t end;
pthread_mutex_t crowded = PTHREAD_MUTEX_INITIALIZER;
pthread_cond_t all_came = PTHREAD_COND_INITIALIZER;
std::size_t arrivals = 0;
bool has_begun = false;

void report_call(int /*signal*/, siginfo_t* call, void* /*context*/) {
  std::array<char, 32> line{};  // dprintf() would allocate.
  const int length = std::snprintf(line.data(), line.size(), "system call %d\n", call->si_syscall);
  _exit(write(STDERR_FILENO, line.data(), static_cast<std::size_t>(length)) < 0 ? 2 : 1);
}

bool confine_all_threads(bool through_libc) {
  std::array<sock_filter, 32> rules{};
  unsigned short size = 0;
  const auto load = [&](std::uint32_t offset) {
    rules.at(size++) = BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offset);
  };
  const auto allow = [&](std::initializer_list<std::uint32_t> values) {
    for (const std::uint32_t value : values) {
      rules.at(size++) = BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, value, 0, 1);
      rules.at(size++) = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
    }
  };
  load(offsetof(seccomp_data, nr));
  allow({SYS_write, SYS_exit_group});  // For this program's own use.
  allow({SYS_clock_gettime});          // Likewise, where the clock cannot be read without it.
  rules.at(size++) = BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_futex, 1, 0);
  rules.at(size++) = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP);
  load(offsetof(seccomp_data, args[1]));
  allow({FUTEX_WAIT_PRIVATE, FUTEX_WAKE_PRIVATE, FUTEX_WAIT_BITSET_PRIVATE,
         FUTEX_WAIT_BITSET_PRIVATE | FUTEX_CLOCK_REALTIME});
  rules.at(size++) = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_TRAP);
  const sock_fprog filter{size, rules.data()};
  return (through_libc ? prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)
                       : syscall(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0)) == 0 &&
         syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &filter) == 0;
}

void join_the_crowd() {
  pthread_mutex_lock(&crowded);
  nap(100us);
  if (++arrivals == players) pthread_cond_broadcast(&all_came);
  while (arrivals < players) pthread_cond_wait(&all_came, &crowded);
  pthread_mutex_unlock(&crowded);
}

// It never ends: that takes system calls of its own.
void* play(void* table) {
  pthread_barrier_wait(&start);
  pthread_barrier_wait(&start);
  join_the_crowd();
  (*static_cast<std::optional<workout>*>(table))->play();
  pthread_barrier_wait(&end);
  while (true) nap(1h);
}

void begin() {
  for (std::optional<workout>& each : workouts) each.emplace();
  pthread_barrier_wait(&start);
  has_begun = true;
}

void before_constructors(int count, char** arguments, char** /*environment*/) {
  struct sigaction action {};
  action.sa_flags = SA_SIGINFO;
  action.sa_sigaction = report_call;
  sigaction(SIGSYS, &action, nullptr);

  pthread_barrier_init(&start, nullptr, players + 1);
  pthread_barrier_init(&end, nullptr, players + 1);
  for (std::size_t player = 0; player < players; ++player) {
    pthread_t thread{};
    if (pthread_create(&thread, nullptr, play, &workouts.at(player % tables)) != 0) _exit(2);
  }
  pthread_barrier_wait(&start);
  if (count != 2) _exit(2);
  if (arguments[1] != as_a_browser && !confine_all_threads(/*through_libc=*/false)) _exit(2);
  if (std::string_view(arguments[1]) == "early") begin();
}
[[gnu::used, gnu::section(".preinit_array")]] const auto preinit = before_constructors;

}  // namespace

// The workout's own yields are not the preload's.
int sched_yield() noexcept {
  const int kept = errno;
  nap(1us);
  errno = kept;
  return 0;
}

int main(int /*count*/, char** arguments) {
  if (arguments[1] == as_a_browser && !confine_all_threads(/*through_libc=*/true)) return 2;
  if (!has_begun) begin();
  // Redirecting libc needs no system call either.
  bool worked = dlsym(RTLD_NEXT, "pthread_cond_signal") != nullptr;
  pthread_barrier_wait(&end);
  for (const std::optional<workout>& each : workouts) worked = worked && each->succeeded();
  return worked ? 0 : 1;
}
