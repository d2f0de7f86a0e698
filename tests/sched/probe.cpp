// Scenarios that end, crash or confine the process. The argument names one.
#include <linux/io_uring.h>
#include <linux/membarrier.h>
#include <sched.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <sys/wait.h>
#include <unistd.h>
#include <array>
#include <atomic>
#include <csignal>
#include <cstdio>
#include <stdexcept>
#include <string_view>
#include <thread>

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
    sched::sleep_for(std::chrono::hours(1));
    _exit(0);
  };
  pool.spawn(sleep_twice).join();
  return 1;
}

// Elsewhere the kernel does the interrupting.
bool has_cooperative_rings() {
  constexpr unsigned cooperative_task_work = 1U << 8;  // Newer than some systems' headers.
  io_uring_params parameters{};
  parameters.flags = cooperative_task_work;
  return syscall(SYS_io_uring_setup, 1, &parameters) >= 0 &&
         syscall(SYS_membarrier, MEMBARRIER_CMD_REGISTER_PRIVATE_EXPEDITED, 0) == 0;
}

// Sends a byte from `far_end`, and keeps the calling thread until that has an answer. A thread that
// computed would finish its ring's requests at the next tick, but the parent of a vfork cannot.
// The child has its own memory and none of a sanitizer's threads, so it makes only bare calls.
__attribute__((no_sanitize("address", "thread"))) void stall_until_answered(int near_end,
                                                                            int far_end) {
  if (syscall(SYS_clone, CLONE_VFORK | SIGCHLD, 0, 0, 0, 0) != 0) return;
  char answer = 0;
  syscall(SYS_close, near_end);  // So that it ends if its parent is killed.
  syscall(SYS_write, far_end, "x", 1);
  syscall(SYS_read, far_end, &answer, 1);
  syscall(SYS_exit_group, 0);
}

// One worker stalls with a request to finish, and only the other's membarrier() releases it.
int interrupt_stuck_worker() {
  static std::array<int, 2> ends;
  static std::atomic<bool> was_interrupted{false};
  sched::scheduler pool(2);
  if (pool.backend() != sched::io_backend::io_uring || !has_cooperative_rings()) {
    return test::no_filters;
  }
  if (socketpair(AF_UNIX, SOCK_STREAM, 0, ends.data()) != 0) return 1;
  std::signal(SIGSYS, [](int /*signal*/) {
    if (!was_interrupted.exchange(true) && write(ends[0], "!", 1) != 1) _exit(1);
  });
  std::atomic<bool> is_reading{false};
  std::atomic<bool> is_submitted{false};
  const auto read_byte = [&] {
    char byte = 0;
    is_reading = true;
    return sched::recv(ends[0], &byte, 1).bytes == 1 && byte == 'x';
  };
  const auto submit_and_stall = [&] {
    auto reader = pool.spawn(read_byte);
    while (!is_reading) sched::yield();
    if (sched::send(ends[0], "", 0).error) _exit(1);  // It follows the read through the ring.
    is_submitted = true;
    stall_until_answered(ends[0], ends[1]);
    return wait(nullptr) > 0 && reader.join();
  };
  const auto tend = [&] {
    if (!test::filter_calls({SYS_membarrier}, SECCOMP_RET_TRAP)) _exit(test::no_filters);
    auto stalled = pool.spawn(submit_and_stall);
    while (!is_submitted) std::this_thread::yield();  // That leaves the rest to the other worker.
    return stalled.join();
  };
  return pool.spawn(tend).join() && was_interrupted ? 0 : 1;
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
  if (name == "interrupt-stuck-worker") return interrupt_stuck_worker();
  if (name == "trap") return trap();
  return 2;
}
