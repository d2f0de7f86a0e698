// The preload in a whole process: start and exit, other libraries, sandboxes and settings.
#include "fixture.hpp"
#include "guest_process.hpp"
#include "support/statistics.hpp"

using namespace test;

namespace {

auto count_lines(const std::string& text) { return std::count(text.begin(), text.end(), '\n'); }

}  // namespace

TEST_CASE("locks work before any constructor has run, and the settings still take effect") {
  const outcome result = run_guest({"contend", "early"}, {with_statistics});
  CHECK(result.out == "start worked\n");
  CHECK(result.err.starts_with("spinpark: policy=" + policy()));
}

TEST_CASE("locks work in the constructor and destructor of a library on either side of ours") {
  for (const auto order : {loaded_before, loaded_after}) {
    CHECK(run_guest({"forwarded"}, {order(EARLY_LIBRARY_PATH)}).out ==
          "constructor worked\ndestructor worked\n");
  }
}

TEST_CASE("locks work in a module that libc loads for a program that has no use for us") {
  CHECK(run_preloaded({CONVERTER_PATH},
                      {"SPINPARK_POLICY", "SPINPARK_WERROR", "GCONV_PATH=" LIBRARY_FOLDER})
            .out == "constructor worked\ndestructor worked\n");
}

TEST_CASE("locks work after exit has begun, and waiters do not hold up an exit") {
  CHECK(run_guest({"at-exit"}).out == "exit worked\n");
  CHECK(count_lines(run_guest({"exit-with-waiters"}, {with_statistics}).err) == 1);
}

TEST_CASE("malloc can contend on a mutex, and is never called back") {
  for (const auto order : {loaded_before, loaded_after}) {
    const outcome result = run_guest({"allocate"}, {order(LOCKING_MALLOC_PATH), with_statistics});
    CHECK(statistic(result.err, "parked") > 0);
  }
}

TEST_CASE("a forwarding interposer ahead of us sees each call once, and we still run") {
  CHECK(run_guest({"counted-calls"}, {loaded_before(FORWARDER_PATH)}).out ==
        "locks=13 unlocks=13 signals=13\n");
  const outcome result = run_guest({"contend"}, {loaded_before(FORWARDER_PATH), with_statistics});
  CHECK(statistic(result.err, "parked") > 0);
}

TEST_CASE("under a glibc that has changed what we rely on, every call is passed to it") {
  const auto counts_with = [](const std::string& change, const char* moment) {
    const std::string libc = library_path("changed_" + change);
    return run_guest({"contend", moment}, {loaded_after(libc), with_statistics}).err;
  };
  for (const char* moment : {"early", "in main"}) {
    CHECK(statistic(counts_with("nothing", moment), "contended") > 0);
    for (const char* change : {"mutex", "condition", "rwlock", "spin_lock", "new_function"}) {
      const std::string counts = counts_with(change, moment);
      INFO(std::string(change), ": ", counts);
      CHECK(has_stepped_aside(counts, "unknown-libc"));
      CHECK(statistic(counts, "cond_waits") == 0);
    }
  }
  const std::string libc = library_path("changed_rwlock");
  CHECK(run_guest({"counted-calls"}, {loaded_after(FORWARDER_PATH ":" + libc)}).out ==
        "locks=13 unlocks=13 signals=13\n");
}

TEST_CASE("objects in packed structures are left to glibc") {
  const std::string counts = run_guest({"packed"}, {with_statistics}).err;
  CHECK(statistic(counts, "contended") == 0);
  CHECK(statistic(counts, "forwarded") >= 5);
}

// QEMU has no seccomp, ignores a limit on memory, and adds a thread of its own.
TEST_CASE("contended paths make only the promised system calls" * doctest::skip(under_emulator)) {
  CHECK(run_guest({"sandbox"}).err.empty());
  CHECK(statistic(run_guest({"sandbox"}, {with_statistics}).err, "parked") > 0);
}

TEST_CASE("under park, start-up and contention make only the calls that glibc's locks do" *
          doctest::skip(under_emulator)) {
  for (const char* first_call : {"early", "in main"}) {
    CHECK(run_preloaded({CONFINED_GUEST_PATH, first_call}, {"SPINPARK_POLICY=park"}).err.empty());
  }
  CHECK(run_preloaded({CONFINED_GUEST_PATH, "early"}, {"LD_PRELOAD"}).err.empty());
  const outcome by_default = run({.arguments = on_chosen_libc({CONFINED_GUEST_PATH, "in main"}),
                                  .environment = {"SPINPARK_POLICY"}});
  CHECK(by_default.err.starts_with("system call " + std::to_string(SYS_sched_getaffinity)));
}

TEST_CASE("a program that sandboxes itself needs no setting" * doctest::skip(under_emulator)) {
  CHECK(run_preloaded({CONFINED_GUEST_PATH, "as a browser"}, {}).err.empty());
}

TEST_CASE("an earlier library's fork handler can restart a thread that waits on a condition" *
          doctest::skip(under_emulator)) {
  CHECK(run_guest({"forwarded"}, {loaded_after(library_path("forking_library"))}).out ==
        "child worked\n");
}

TEST_CASE("contended locks work when no memory can be had" * doctest::skip(under_emulator)) {
  CHECK(run_guest({"failing-mmap"}).err.empty());
  CHECK(run_guest({"no-address-space"}).err.empty());
}

TEST_CASE("with all lockable memory used up, a process's first timed wait does not end early" *
          doctest::skip(under_emulator)) {
  CHECK(statistic(run_guest({"locked-memory"}, {with_statistics}).err, "cond_parked") == 1);
}

TEST_CASE("the preload adds no thread, signal handler, descriptor or output" *
          doctest::skip(under_emulator)) {
  const outcome preloaded = run_guest({"belongings"});
  CHECK(preloaded.out == run_guest({"belongings"}, {"LD_PRELOAD"}).out);
  CHECK(preloaded.out.find("SigCgt") != std::string::npos);
  CHECK(preloaded.err.empty());
}

TEST_CASE("the statistics count what happened") {
  const std::string busy = run_guest({"contend"}, {with_statistics}).err;
  INFO(busy);
  CHECK(count_lines(busy) == 1);
  for (const char* name : {"contended", "parked", "timeouts", "cond_waits", "cond_parked"}) {
    CHECK_MESSAGE(statistic(busy, name) > 0, std::string(name));
  }
  CHECK(statistic(busy, "forwarded") == 0);
  if (policy() == "park") CHECK(statistic(busy, "spun") == 0);

  const std::string idle = run_guest({"counted-calls"}, {with_statistics}).err;
  CHECK(idle.substr(0, idle.find("forwarded=")) ==
        "spinpark: policy=" + policy() +
            " contended=0 spun=0 parked=0 handoffs=0 timeouts=0 cond_waits=0 cond_parked=0"
            " stalls=0 ");
  CHECK(statistic(idle, "forwarded") >= 9);
}

TEST_CASE("settings are read in any letter case") {
  for (const auto& [setting, name] : {std::pair{"SPINPARK_POLICY", "adaptive"},
                                      {"SPINPARK_POLICY=ADAPTIVE", "adaptive"},
                                      {"SPINPARK_POLICY=Fair", "fair"},
                                      {"SPINPARK_POLICY=pArK", "park"}}) {
    const std::string line = run_guest({"counted-calls"}, {setting, with_statistics}).err;
    CHECK_MESSAGE(line.starts_with(std::string("spinpark: policy=") + name + ' '), line);
  }
  for (const std::string value : {"1", "true", "YES", "On"}) {
    const std::string line = run_guest({"counted-calls"}, {"SPINPARK_STATS=" + value}).err;
    CHECK_MESSAGE(line.starts_with("spinpark: policy="), value);
  }
  for (const std::string value : {"0", "False", "no", "OFF"}) {
    CHECK_MESSAGE(run_guest({"counted-calls"}, {"SPINPARK_STATS=" + value}).err.empty(), value);
  }
}

TEST_CASE("a bad setting gets one line that names it, and the default") {
  for (const std::string& value : std::vector<std::string>{
           "fai", "fairer", "2", "yess", "%s%n", "two\nlines", std::string(10'000, 'x')}) {
    for (const std::string variable : {"SPINPARK_POLICY", "SPINPARK_STATS"}) {
      const std::string setting = (variable + '=').append(value);
      const std::string text =
          run_guest({"counted-calls"}, {"SPINPARK_POLICY", with_statistics, setting}).err;
      INFO(text);
      const std::size_t line_end = text.find('\n');
      REQUIRE(line_end != std::string::npos);
      CHECK(text.starts_with("spinpark: "));
      CHECK(text.find(variable) < line_end);
      const std::string rest = text.substr(line_end + 1);
      CHECK((variable == "SPINPARK_STATS" ? rest.empty()
                                          : rest.starts_with("spinpark: policy=adaptive ")));
    }
  }
}
