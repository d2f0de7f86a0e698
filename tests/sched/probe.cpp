// Scenarios that end, crash or confine the process. The argument names one.
#include <sys/resource.h>
#include <unistd.h>
#include <array>
#include <csignal>
#include <cstdio>
#include <stdexcept>
#include <string_view>

#include <spinpark/sched.hpp>

#include "sandbox.hpp"

namespace {

namespace sched = spinpark::sched;

// Its frames are larger than a page, and touched only at one end.
[[gnu::noinline]] int recurse(int depth) {
  std::array<volatile char, 10'000> frame;
  frame[0] = 1;
  return depth == 0 ? 0 : recurse(depth - 1) + frame[0];
}

int overflow() { return sched::scheduler(1).spawn(recurse, 1'000'000).join(); }

int overflow_on_old_kernel() {
  return test::refuse_calls({SYS_madvise}, EINVAL) ? overflow() : test::no_filters;
}

int wild_write() {
  sched::scheduler pool(1);
  void* page = mmap(nullptr, 1, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  pool.spawn([page] { *static_cast<volatile char*>(page) = 1; }).join();
  return 0;
}

int wild_write_with_handler() {
  std::signal(SIGSEGV, [](int /*signal*/) { _exit(42); });
  return wild_write();
}

// Spawns until refused, and then shows that the scheduler still works.
int exhaust_stacks(sched::scheduler& pool) {
  sched::channel<int> gate(1);
  try {
    for (;;) pool.spawn([&] { static_cast<void>(gate.pop()); }).detach();
  } catch (const std::system_error& failure) {
    std::puts(failure.what());
  }
  gate.close();
  while (pool.live_fibers() != 0) sched::sleep_for(std::chrono::milliseconds(1));
  return pool.spawn([] { return 0; }).join();
}

int exhaust_mappings() {
  if (!test::refuse_calls({SYS_madvise}, EINVAL)) return test::no_filters;
  sched::scheduler pool(1, {.max_fibers = 40'000});  // In case vm.max_map_count has been raised.
  return exhaust_stacks(pool);
}

int exhaust_addresses() {
  sched::scheduler pool(1, {.stack_size = 16 << 20, .max_fibers = 10'000});
  const rlimit addresses{rlim_t{4} << 30, rlim_t{4} << 30};
  setrlimit(RLIMIT_AS, &addresses);
  return exhaust_stacks(pool);
}

int detached_throw() {
  sched::scheduler(1).spawn([] { throw std::runtime_error("nobody catches this"); }).detach();
  return 0;
}

// Any system call but the two listed kills the process.
int hand_off_confined() {
  sched::scheduler pool(1);
  sched::channel<int> there(1);
  sched::channel<int> back(1);
  pool.spawn([&] {
        while (const auto value = there.pop()) back.push(*value + 1);
      })
      .detach();
  const auto volley = [&](int count) {
    int value = 0;
    while (value < count && there.push(value)) value = back.pop().value_or(count);
  };
  pool.spawn([&] {
        volley(100);
        if (!test::filter_calls({SYS_exit_group, SYS_clock_gettime}, SECCOMP_RET_ALLOW,
                                SECCOMP_RET_KILL_PROCESS)) {
          _exit(test::no_filters);
        }
        volley(100'000);
        syscall(SYS_exit_group, 0);
      })
      .detach();
  pause();
  return 1;
}

// The kernel says EBADR when it had no memory for a completion.
int lose_completion() {
  sched::scheduler pool(1);
  if (pool.backend() != sched::io_backend::io_uring) return test::no_filters;
  const auto sleep_twice = [] {
    sched::sleep_for(std::chrono::milliseconds(5));
    if (!test::refuse_calls({SYS_io_uring_enter}, EBADR)) _exit(test::no_filters);
    sched::sleep_for(std::chrono::seconds(5));
    _exit(0);
  };
  pool.spawn(sleep_twice).join();
  return 1;
}

[[gnu::noinline]] void stop_for_debugger() {
  raise(SIGTRAP);
  std::puts("resumed");
}

int trap() {
  sched::scheduler(1).spawn(stop_for_debugger).join();
  return 0;
}

}  // namespace

int main(int count, char** arguments) {
  const rlimit no_core{0, 0};
  setrlimit(RLIMIT_CORE, &no_core);
  const std::string_view name = count > 1 ? arguments[1] : "";
  if (name == "overflow") return overflow();
  if (name == "overflow-on-old-kernel") return overflow_on_old_kernel();
  if (name == "wild-write") return wild_write();
  if (name == "wild-write-with-handler") return wild_write_with_handler();
  if (name == "exhaust-mappings") return exhaust_mappings();
  if (name == "exhaust-addresses") return exhaust_addresses();
  if (name == "detached-throw") return detached_throw();
  if (name == "hand-off-confined") return hand_off_confined();
  if (name == "lose-completion") return lose_completion();
  if (name == "trap") return trap();
  return 2;
}
