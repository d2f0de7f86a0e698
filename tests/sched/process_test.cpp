// Stacks, crashes, and living in a process with debuggers, libraries and forks.
#include <dlfcn.h>
#include <sys/epoll.h>
#include <unwind.h>
#include <csignal>
#include <fstream>
#include <set>
#include <string>

#include <spinpark/latch.hpp>

#include "fixture.hpp"
#include "sandbox.hpp"
#include "support/process.hpp"

namespace test {
namespace {

// A sanitizer takes over faults, reserves terabytes of addresses and makes calls of its own.
const bool is_sanitized = dlsym(RTLD_DEFAULT, "__sanitizer_set_report_path") != nullptr;

outcome probe(const char* scenario) { return run({.arguments = {PROBE, scenario}}); }

bool mentions(const std::string& text, const char* part) {
  return text.find(part) != std::string::npos;
}

bool had_filters(const outcome& result) {
  WARN_MESSAGE(result.status != no_filters, "the kernel lacks a feature, so this was not tested");
  return result.status != no_filters;
}

// Whether guards cost no mappings here: the advice is accepted, and takes effect.
bool has_guard_advice() {
  void* page = mmap(nullptr, 1, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  const bool works = madvise(page, 1, 102) == 0 &&
                     syscall(SYS_faccessat, AT_FDCWD, page, F_OK) != 0 && errno == EFAULT;
  munmap(page, 1);
  return works;
}

std::size_t resident_bytes() {
  std::size_t total = 0;
  std::size_t resident = 0;
  std::ifstream("/proc/self/statm") >> total >> resident;
  return resident * static_cast<std::size_t>(getpagesize());
}

TEST_CASE("an overflow is a crash that names itself") {
  for (const char* scenario : {"overflow", "overflow-on-old-kernel"}) {
    const outcome result = probe(scenario);
    if (!had_filters(result)) continue;
    CHECK(result.status != 0);
    CHECK((is_sanitized || result.signal == SIGSEGV));
    CHECK(mentions(result.err, "fiber stack overflow"));
  }
}

TEST_CASE("other faults go where they would have gone") {
  const outcome plain = probe("wild-write");
  CHECK((is_sanitized || plain.signal == SIGSEGV));
  CHECK(!mentions(plain.err, "fiber stack overflow"));
  CHECK(probe("wild-write-with-handler").status == 42);
}

TEST_CASE("running out of mappings or addresses is an exception" * doctest::test_suite("extended") *
          doctest::skip(is_sanitized)) {
  for (const char* scenario : {"exhaust-mappings", "exhaust-addresses"}) {
    const outcome result = probe(scenario);
    if (!had_filters(result)) continue;
    CHECK(result.status == 0);
    CHECK(mentions(result.out, "out of stacks"));
  }
}

TEST_CASE("an exception from a detached fiber ends the program, with its message") {
  const outcome result = probe("detached-throw");
  CHECK(result.signal == SIGABRT);
  CHECK(mentions(result.err, "nobody catches this"));
}

TEST_CASE("a completion that the kernel lost ends the program, with a message") {
  const outcome result = probe("lose-completion");
  if (!had_filters(result)) return;
  CHECK(result.signal == SIGABRT);
  CHECK(mentions(result.err, "io_uring_enter failed"));
}

TEST_CASE("a stuck worker is interrupted to finish a transfer that it submitted") {
  const outcome result = probe("interrupt-stuck-worker");
  if (had_filters(result)) CHECK(result.status == 0);
}

TEST_CASE("a hand-off on one worker makes no system call" * doctest::skip(is_sanitized)) {
  const outcome result = probe("hand-off-confined");
  if (had_filters(result)) CHECK(result.status == 0);
}

TEST_CASE("100,000 fibers live at once, and give their memory back" *
          doctest::test_suite("extended") * doctest::timeout(300)) {
  const int count = is_sanitized ? 1000 : has_guard_advice() ? 100'000 : 20'000;
  WARN_MESSAGE(count == 100'000, "this machine or build allows fewer");
  sched::scheduler pool(2);
  spinpark::latch all_alive(count + 1);
  std::atomic<int> started{0};
  const std::size_t before = resident_bytes();
  for (int index = 0; index < count; ++index) {
    pool.spawn([&] {
          ++started;
          all_alive.arrive_and_wait();
        })
        .detach();
  }
  wait_until([&] { return started == count; });
  CHECK(pool.live_fibers() == count);
  const std::size_t peak = resident_bytes();
  all_alive.count_down();
  pool.shutdown();
  if (!is_sanitized) CHECK(resident_bytes() < before + (peak - before) / 3);
}

// The kernel takes a ring down a few ticks after it is closed. EINTR would end the wait early.
TEST_CASE("the end of a scheduler does not interrupt the thread that made it") {
  const int nothing = epoll_create1(EPOLL_CLOEXEC);
  sched::scheduler(2).spawn([] { sched::sleep_for(1ms); }).join();
  epoll_event event{};
  CHECK(epoll_wait(nothing, &event, 1, 300) == 0);
  close(nothing);
}

TEST_CASE("a stack has the size that was asked for, and is used again") {
  sched::scheduler pool(1, {.stack_size = 4 << 20});
  std::set<const volatile void*> places;
  for (int round = 0; round < 100; ++round) {
    pool.spawn([&] {
          std::array<volatile char, 3 << 20> large;
          large.front() = 1;
          large.back() = 1;
          places.insert(__builtin_frame_address(0));
        })
        .join();
  }
  CHECK(places.size() < 50);
}

TEST_CASE("libgcc's unwinder stops at the base of a fiber") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    std::vector<std::uintptr_t> frames;
    const auto note = [](_Unwind_Context* frame, void* list) {
      static_cast<std::vector<std::uintptr_t>*>(list)->push_back(_Unwind_GetIP(frame));
      return _URC_NO_REASON;
    };
    CHECK(_Unwind_Backtrace(note, &frames) == _URC_END_OF_STACK);
    if (frames.back() == 0) frames.pop_back();
    Dl_info outermost{};
    REQUIRE(dladdr(reinterpret_cast<void*>(frames.back()), &outermost) != 0);
    CHECK(mentions(outermost.dli_fname, "libspinpark-sched"));
  });
}

TEST_CASE("gdb's backtrace stops at the base of a fiber" * doctest::test_suite("extended") *
          doctest::skip(is_sanitized)) {
  const outcome result = run(
      {.arguments = {"gdb", "-nx", "-batch", "-ex", "run", "-ex", "bt", "--args", PROBE, "trap"},
       .environment = {"DEBUGINFOD_URLS"}});
  INFO(result.out, result.err);
  CHECK(mentions(result.out, "stop_for_debugger"));
  const std::size_t last_frame = result.out.rfind("\n#");
  REQUIRE(last_frame != std::string::npos);
  CHECK(mentions(result.out.substr(last_frame), "fiber_base"));
  CHECK(!mentions(result.out + result.err, "Backtrace stopped"));
}

TEST_CASE("a hidden-visibility library that is loaded later parks and wakes fibers") {
  void* plugin = dlopen(PLUGIN, RTLD_NOW | RTLD_LOCAL);
  REQUIRE(plugin != nullptr);
  using operation = void (*)(spinpark::mutex&);
  const auto lock = reinterpret_cast<operation>(dlsym(plugin, "plugin_lock"));
  const auto unlock = reinterpret_cast<operation>(dlsym(plugin, "plugin_unlock"));
  on_every_pool([&](sched::scheduler& pool) {
    spinpark::mutex shared;
    int counter = 0;
    run_mixed(pool, 8, 1, [&](int index) {
      for (int round = 0; round < 20; ++round) {
        index % 2 == 0 ? lock(shared) : shared.lock();
        const int seen = counter;
        sched::yield();
        counter = seen + 1;
        index % 4 < 2 ? unlock(shared) : shared.unlock();
      }
    });
    CHECK(counter == 9 * 20);
  });
}

TEST_CASE("a fork child can release a lock that fibers wait for, and start its own scheduler" *
          doctest::skip(is_sanitized)) {
  sched::scheduler pool(1);
  spinpark::mutex shared;
  const auto take = [&] { const std::lock_guard held(shared); };
  shared.lock();
  auto waiter = start(pool, take);
  // With one worker, a later fiber can run only while this one is parked.
  start(pool, [] {}).join();
  const pid_t child = fork();
  if (child == 0) {
    shared.unlock();
    sched::scheduler own(2);
    run_mixed(own, 4, 1, [&](int /*index*/) { take(); });
    _exit(0);
  }
  CHECK(reap(child).status == 0);
  shared.unlock();
  waiter.join();
}

TEST_CASE("a fork child can accept, though a fiber of its parent was doing so" *
          doctest::skip(is_sanitized)) {
  const sched::options on_epoll{.backend = sched::io_backend::epoll};
  const auto is_refused = [] { return sched::accept(-1).error == std::errc::bad_file_descriptor; };
  sched::scheduler pool(1, on_epoll);
  std::atomic<bool> has_begun{false};
  const auto acceptor = start(pool, [&] {
    const std::stop_token stop = sched::get_stop_token();
    while (is_refused() && !stop.stop_requested()) has_begun = true;
  });
  wait_until([&] { return has_begun.load(); });
  for (int round = 0; round < 10; ++round) {
    const pid_t child = fork();
    if (child == 0) {
      std::signal(SIGALRM, SIG_DFL);
      alarm(10);
      sched::scheduler own(1, on_epoll);
      start(own, [&] { _exit(is_refused() ? 0 : 1); }).join();
    }
    REQUIRE(reap(child).status == 0);
  }
}

}  // namespace
}  // namespace test
