// What a program can do to a recorder. It knows only pthreads, as a distribution's binary would.
#include <alloca.h>
#include <dlfcn.h>
#include <pthread.h>
#include <sys/resource.h>
#include <sys/wait.h>
#include <ucontext.h>

#include <array>
#include <csignal>
#include <cstdlib>
#include <memory>
#include <mutex>
#include <vector>

#include "stage.hpp"

using stage::crowd;
using stage::sleep_ms;

namespace {

std::mutex global_lock;
std::mutex other_lock;

NAMED_FRAME void victim(std::mutex& lock) { const std::lock_guard held(lock); }

template <class Wait>
NAMED_FRAME void block(std::mutex& lock, int count, Wait wait) {
  crowd waiters;
  const std::lock_guard held(lock);
  for (int added = 0; added < count; ++added) waiters.add_blocked(wait);
}

void contend(std::mutex& lock, int count = 1) {
  block(lock, count, [&] { victim(lock); });
}

void five_hundred() { contend(global_lock, 500); }

// The short waits add up to at least ten times the long one, however slow the machine.
void short_and_long() {
  using clock = std::chrono::steady_clock;
  const clock::time_point start = clock::now();
  {
    crowd waiter;
    const std::lock_guard held(other_lock);
    waiter.add_blocked([] { victim(other_lock); });
    sleep_ms(5);
  }
  const clock::duration enough = 10 * (clock::now() - start);
  std::atomic<clock::rep> waited{0};
  test::run_threads(4, [&](int /*index*/) {
    while (waited < enough.count()) {
      const clock::time_point asked = clock::now();
      const std::lock_guard held(global_lock);
      const clock::time_point taken = clock::now();
      // A stall just outside the wait would pass for it, so no single one counts for much.
      waited += std::min(taken - asked, enough / 100).count();
      while (clock::now() - taken < std::chrono::microseconds(5)) {
      }
    }
  });
}

// Each timed lock fails at once, so there are exactly this many waits, all very short.
void rapid_waits() {
  const std::lock_guard held(global_lock);
  std::jthread([] {
    const timespec past{};
    for (int round = 0; round < 200'000; ++round) {
      pthread_mutex_timedlock(global_lock.native_handle(), &past);
    }
  }).join();
}

void thread_after_thread() {
  const std::lock_guard held(global_lock);
  for (int round = 0; round < 2000; ++round) {
    std::jthread([] {
      const timespec past{};
      pthread_mutex_timedlock(global_lock.native_handle(), &past);
    }).join();
  }
}

NAMED_FRAME void wrapped_lock() { global_lock.lock(); }

NAMED_FRAME void frequent_user() {
  wrapped_lock();
  global_lock.unlock();
}

NAMED_FRAME void takes_and_returns() { wrapped_lock(); }

void busy_wrapper() {
  for (int round = 0; round < 50'000; ++round) frequent_user();
  takes_and_returns();
  crowd waiter;
  waiter.add_blocked([] { victim(global_lock); });
  global_lock.unlock();
}

void crash() {
  contend(global_lock);
  const rlimit no_core{};
  setrlimit(RLIMIT_CORE, &no_core);
  std::raise(SIGBUS);
}

void exit_at_once() {
  contend(global_lock);
  _exit(0);
}

void wait_for_ever() {
  contend(global_lock);
  std::jthread([] { other_lock.lock(); }).join();
  for (int round = 0; round < 50; ++round) std::jthread([] { victim(global_lock); }).join();
  crowd waiter;
  waiter.add_blocked([] { victim(other_lock); });
  stage::freeze();
}

void children() {
  contend(global_lock, 1);
  other_lock.lock();
  const pid_t child = fork();
  if (child == 0) {
    {
      crowd waiter;
      waiter.add_blocked([] { victim(other_lock); });
      other_lock.unlock();
    }
    contend(global_lock, 2);
    execl("/proc/self/exe", "guest", "three", nullptr);
    _exit(1);
  }
  other_lock.unlock();
  int status = 1;
  if (waitpid(child, &status, 0) != child || status != 0) std::abort();
}

void many_locks() {
  std::vector<std::mutex> locks(40);
  for (std::mutex& lock : locks) contend(lock);
}

void many_holds() {
  std::array<std::mutex, 40> locks;
  for (std::mutex& lock : locks) lock.lock();
  for (std::mutex& lock : locks) lock.unlock();
  other_lock.lock();
  std::jthread([] { other_lock.unlock(); }).join();
  global_lock.lock();
  if (global_lock.try_lock()) std::abort();
  stage::freeze();
}

NAMED_FRAME void first_maker(std::mutex& lock) {
  pthread_mutex_init(lock.native_handle(), nullptr);
}
NAMED_FRAME void second_maker(std::mutex& lock) {
  pthread_mutex_init(lock.native_handle(), nullptr);
}

bool is_reset_in_child = false;

// As a library's that starts first, this handler runs in the child before the recorder's.
void add_early_handler() {
  pthread_atfork(nullptr, nullptr, [] {
    if (is_reset_in_child) first_maker(global_lock);
  });
}
[[gnu::used, gnu::section(".preinit_array")]] void (*const run_first)() = add_early_handler;

// Ends with the parent holding two locks, and the child one.
void init_in_fork_handler() {
  is_reset_in_child = true;
  other_lock.lock();
  global_lock.lock();
  if (fork() == 0) _exit(0);
  wait(nullptr);
}

void init_and_destroy() {
  const auto lock = std::make_unique<std::mutex>();
  first_maker(*lock);
  contend(*lock, 1);
  pthread_mutex_destroy(lock->native_handle());
  second_maker(*lock);
  contend(*lock, 2);
}

NAMED_FRAME void call_plugin(void* plugin, std::mutex& lock) {
  reinterpret_cast<void (*)(pthread_mutex_t*)>(dlsym(plugin, "plugin_locks"))(lock.native_handle());
}

void plugins() {
  for (const char* path : {SMALL_PLUGIN_PATH, LARGE_PLUGIN_PATH}) {
    const std::string whole = path;
    const std::size_t slash = whole.rfind('/');
    if (chdir(whole.substr(0, slash).c_str()) != 0) std::abort();
    void* plugin = dlopen(("." + whole.substr(slash)).c_str(), RTLD_NOW);
    if (plugin == nullptr || chdir("/") != 0) std::abort();
    block(global_lock, 1, [=] { call_plugin(plugin, global_lock); });
    dlclose(plugin);
  }
}

NAMED_FRAME void in_handler(int /*signal*/) { victim(global_lock); }

NAMED_FRAME void realigned_frame(std::size_t size) {
  alignas(256) std::array<volatile char, 256> aligned{};
  static_cast<volatile char*>(alloca(size))[0] = aligned[size];
  std::raise(SIGUSR1);
}

NAMED_FRAME int compare_in_libc(const void* /*left*/, const void* /*right*/) {
  realigned_frame(100);
  return 0;
}

NAMED_FRAME void sort_two() {
  std::array<int, 2> numbers{};
  std::qsort(numbers.data(), numbers.size(), sizeof(int), compare_in_libc);
}

void odd_frames() {
  std::signal(SIGUSR1, in_handler);
  block(global_lock, 1, sort_two);
}

NAMED_FRAME void on_own_stack() { victim(global_lock); }

void own_stack() {
  block(global_lock, 1, [] {
    std::vector<char> stack(1U << 17);
    ucontext_t thread{};
    ucontext_t coroutine{};
    getcontext(&coroutine);
    coroutine.uc_stack = {stack.data(), 0, stack.size()};
    coroutine.uc_link = &thread;
    makecontext(&coroutine, on_own_stack, 0);
    swapcontext(&thread, &coroutine);
  });
}

void allocate() {
  test::run_threads(4, [](int /*index*/) {
    for (int round = 0; round < 5'000; ++round) {
      void* volatile block = std::malloc(100);
      std::free(block);
    }
  });
}

void lose_the_file() {
  contend(global_lock);
  if (truncate(secure_getenv("SPINPARK_PROFILE"), 0) != 0) std::abort();
  contend(global_lock);
  contend(other_lock);
}

}  // namespace

int main(int count, char** arguments) {
  return stage::play(count > 1 ? arguments[1] : "", {{"500", five_hundred},
                                                     {"three", [] { contend(global_lock, 3); }},
                                                     {"short-and-long", short_and_long},
                                                     {"rapid", rapid_waits},
                                                     {"2000", thread_after_thread},
                                                     {"wrapper", busy_wrapper},
                                                     {"crash", crash},
                                                     {"_exit", exit_at_once},
                                                     {"for-ever", wait_for_ever},
                                                     {"children", children},
                                                     {"many-locks", many_locks},
                                                     {"many-holds", many_holds},
                                                     {"init", init_and_destroy},
                                                     {"init-in-fork", init_in_fork_handler},
                                                     {"plugins", plugins},
                                                     {"odd-frames", odd_frames},
                                                     {"own-stack", own_stack},
                                                     {"allocate", allocate},
                                                     {"truncate", lose_the_file}});
}
