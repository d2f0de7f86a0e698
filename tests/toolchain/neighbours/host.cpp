// Loads libraries, and makes threads or fibers wait for the lock in each.
//
//   host threads LIBRARY...          with every library's symbols in the global scope
//   host fibers LIBRARY early|late   loaded before or after the scheduler starts
//   host constructor LIBRARY         as threads, once its constructor has woken a fiber
//   host reload PLUGIN REBUILT       prints the edition of each, which it opens by the first name
#include <dlfcn.h>
#include <sys/wait.h>
#include <unistd.h>
#include <atomic>
#include <cstdio>
#include <cstdlib>
#include <string_view>
#include <thread>

#include <spinpark/latch.hpp>
#include <spinpark/sched.hpp>

#include "support/threads.hpp"

extern "C" {
constinit spinpark::latch host_gate(1);
}

namespace {

namespace sched = spinpark::sched;
using locked_call = void(void (*)());

void require(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "host: %s\n", what);
  std::abort();
}

void* load(const char* path, int scope = RTLD_LOCAL) {
  void* library = dlopen(path, RTLD_NOW | scope);
  require(library != nullptr, dlerror());  // NOLINT(concurrency-mt-unsafe): it is per thread.
  return library;
}

template <class Function>
Function* find(void* library, const char* name) {
  void* found = dlsym(library, name);
  require(found != nullptr, name);
  return reinterpret_cast<Function*>(found);
}

void queue_threads(void* library) {
  static locked_call* with_lock = nullptr;
  static std::vector<std::jthread> waiters;
  with_lock = find<locked_call>(library, "with_lock");
  with_lock([] {
    for (int count = 0; count < 4; ++count) {
      std::atomic<pid_t> id{0};
      waiters.emplace_back([&id] {
        id = gettid();
        with_lock([] {});
      });
      test::wait_until([&] { return id != 0 && test::is_asleep(id); });
    }
  });
  waiters.clear();
}

// On one worker, this hangs unless the second fiber gives the worker back.
void queue_fibers(const char* path, bool is_early) {
  void* library = is_early ? load(path) : nullptr;
  sched::scheduler pool(1);
  if (!is_early) library = load(path);
  static std::atomic<int> arrivals{0};
  const auto visit = [with_lock = find<locked_call>(library, "with_lock")] {
    ++arrivals;
    with_lock([] {
      while (arrivals < 2) sched::yield();
    });
  };
  auto first = pool.spawn(visit);
  pool.spawn(visit).join();
  first.join();
}

// One worker runs the second fiber only when the first has parked.
void* load_with_fiber_at_gate(const char* path) {
  sched::scheduler pool(1);
  auto waiter = pool.spawn([] { host_gate.wait(); });
  pool.spawn([] {}).join();
  void* library = load(path);
  waiter.join();
  return library;
}

void use_and_close(const char* path) {
  void* plugin = load(path);
  std::printf("%d\n", *find<const int>(plugin, "edition"));
  queue_threads(plugin);
  require(find<bool()>(plugin, "use_every_type")(), "a wait failed");
  dlclose(plugin);

  // The plugin's fork handler must have gone with it.
  const pid_t child = fork();
  if (child == 0) _exit(0);
  int status = 1;
  require(waitpid(child, &status, 0) == child && status == 0, "a fork's child failed");
}

}  // namespace

int main(int count, char** arguments) {
  const std::string_view mode = arguments[1];
  if (mode == "fibers") queue_fibers(arguments[2], std::string_view(arguments[3]) == "early");
  if (mode == "threads") {
    for (int index = 2; index < count; ++index) queue_threads(load(arguments[index], RTLD_GLOBAL));
  }
  if (mode == "constructor") queue_threads(load_with_fiber_at_gate(arguments[2]));
  if (mode == "reload") {
    use_and_close(arguments[2]);
    require(std::rename(arguments[3], arguments[2]) == 0, "cannot replace the plugin");
    use_and_close(arguments[2]);
  }
}
