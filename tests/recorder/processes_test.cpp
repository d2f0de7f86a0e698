// The recorder against what programs and their surroundings do: scale, death, children, bad files.
#include <sys/stat.h>

#include "recording.hpp"

using namespace test;

namespace {

table_sizes with_capacity(table which, std::uint32_t capacity) {
  table_sizes sizes = default_capacities;
  sizes[static_cast<std::size_t>(which)] = capacity;
  return sizes;
}

std::uint64_t waits_in(const recording& profile) {
  std::uint64_t count = 0;
  for (const lock_record& lock : profile.locks()) count += lock.waits.count;
  return count;
}

void check_refused(const std::string& path, const std::string& cause) {
  const outcome result =
      run({{GUEST_PATH, "three"}, {"LD_PRELOAD=" PROFILE_PATH, "SPINPARK_PROFILE=" + path}});
  CHECK(result.status == 0);
  CHECK(result.err ==
        "spinpark: SPINPARK_PROFILE=\"" + path + "\": " + cause + "; not recording\n");
}

void overwrite(const recording& profile, std::size_t offset, char byte) {
  const int descriptor = open(profile.path().c_str(), O_WRONLY);
  CHECK(pwrite(descriptor, &byte, 1, static_cast<off_t>(offset)) == 1);
  close(descriptor);
}

}  // namespace

TEST_CASE("500 threads on one lock are all counted") {
  const recording profile(GUEST_PATH, "500");
  CHECK(profile.only_lock().threads == 500);
  CHECK(profile.only_lock().most_waiters == 500);
  CHECK(profile.only_lock().waits.count == 500);
}

TEST_CASE("so are 2000 that come one after another") {
  const recording profile(GUEST_PATH, "2000");
  CHECK(profile.only_lock().threads == 2000);
  CHECK(profile.head().lost.identities == 0);
}

TEST_CASE("many short waits outweigh one long one") {
  const recording profile(GUEST_PATH, "short-and-long");
  REQUIRE(profile.locks().size() == 2);
  CHECK(profile.locks()[0].waits.count == 1);
  CHECK(profile.locks()[1].waits.time > profile.locks()[0].waits.time);
}

TEST_CASE("rapid waits are sampled, and their weights add up") {
  const recording profile(GUEST_PATH, "rapid");
  const wait_totals& waits = profile.only_lock().waits;
  constexpr std::uint64_t widest_gap = 1024;
  CHECK(waits.measured < waits.count);
  CHECK(waits.count <= 200'000);
  CHECK(waits.count >= 200'000 - widest_gap);
  CHECK(waits.timeouts == waits.count);
}

TEST_CASE("a holder is found behind a busy wrapper") {
  const recording profile(GUEST_PATH, "wrapper");
  CHECK(profile.charged_to("takes_and_returns") > 0);
  CHECK(profile.charged_to("frequent_user") == 0);
}

TEST_CASE("a profile survives a crash and _exit") {
  for (const std::string scenario : {"crash", "_exit"}) {
    const recording profile;
    CHECK(run(profile.launch(GUEST_PATH, scenario)).signal == (scenario == "crash" ? SIGBUS : 0));
    CHECK(profile.only_lock().waits.count == 1);
    CHECK(profile.charged_to("block") > 0);
  }
}

TEST_CASE("after SIGKILL the file has the unfinished wait, and the holder that had exited") {
  const recording profile;
  { const frozen_guest killed(profile, GUEST_PATH, "for-ever"); }
  CHECK(waits_in(profile) == 1);
  REQUIRE(profile.waiting_threads().size() == 1);
  const live_wait& wait = profile.waiting_threads()[0]->wait;
  CHECK(mentions(profile.describe(wait.stack), {"victim"}));
  CHECK(std::ranges::count_if(profile.threads(), [&](const thread_record& thread) {
          return thread.hold_count == 1 && thread.holds[0].address() == wait.address;
        }) == 1);
  CHECK(profile.threads().size() < 40);  // Fifty more came and went, in records used again.
}

TEST_CASE("fork and exec children record into the same file, each with its own locks") {
  const recording profile(GUEST_PATH, "children");
  const auto processes = profile.all<process_record>(table::processes);
  REQUIRE(processes.size() == 3);
  CHECK(processes[1].forked_from == 1);
  CHECK(processes[1].parent_pid == processes[0].pid);
  CHECK(processes[2].forked_from == 0);
  CHECK(processes[2].pid == processes[1].pid);
  CHECK(text_of(processes[2].command) == "guest three");
  CHECK(processes[0].end > processes[2].end);

  REQUIRE(profile.locks().size() == 4);
  for (const lock_record& lock : profile.locks()) {
    if (lock.global == profile.locks()[0].global) CHECK(lock.waits.count == lock.process);
  }
  CHECK(profile.charged_to("children") > 0);
  const holder_record& inherited = profile.at<holder_record>(table::holders, 2);
  CHECK(profile.at<lock_record>(table::locks, inherited.lock).global != profile.locks()[0].global);
}

TEST_CASE("init gives a lock its init site and a new record") {
  const recording profile(GUEST_PATH, "init");
  REQUIRE(profile.locks().size() == 2);
  CHECK(mentions(profile.describe(profile.locks()[0].init_stack), {"first_maker", "main"}));
  CHECK(mentions(profile.describe(profile.locks()[1].init_stack), {"second_maker", "main"}));
  CHECK(profile.locks()[0].flags == lock_flag::destroyed);
  CHECK(profile.locks()[1].waits.count == 2);
}

TEST_CASE("init in a fork handler ends the child's hold, and not the parent's") {
  const recording profile(GUEST_PATH, "init-in-fork");
  std::map<record_id, int> holds;
  for (const thread_record& thread : profile.threads()) {
    for (const live_hold& hold : std::span(thread.holds.data(), thread.hold_count)) {
      if (hold.lock != 0) ++holds[thread.process];
    }
  }
  CHECK(holds[1] == 2);
  CHECK(holds[2] == 1);
}

TEST_CASE("a library loaded in another's place has its own module and unwind rules") {
  const recording profile(GUEST_PATH, "plugins");
  const auto waiters = profile.all<waiter_record>(table::waiters);
  const std::array<std::string, 2> paths{SMALL_PLUGIN_PATH, LARGE_PLUGIN_PATH};
  REQUIRE(waiters.size() == paths.size());
  for (std::size_t index = 0; index < paths.size(); ++index) {
    const auto& stack = profile.at<stack_record>(table::stacks, waiters[index].stack);
    CHECK(profile.module_path(stack.frames[0])
              .ends_with(paths[index].substr(paths[index].rfind('/'))));
    CHECK(profile.at<module_record>(table::modules, module_of(stack.frames[0])).build_id_size ==
          20);
    CHECK(mentions(profile.describe(stack), {"plugin_locks", "call_plugin"}));
  }
}

#if defined(__x86_64__)
TEST_CASE("stacks go through a signal handler, a realigned frame and libc") {
  const recording profile(GUEST_PATH, "odd-frames");
  CHECK(mentions(profile.describe(profile.only_lock().first_stack),
                 {"victim", "in_handler", "realigned_frame", "compare_in_libc", "sort_two"}));
}
#endif

TEST_CASE("a coroutine's stack is unwound to its own start") {
  const recording profile(GUEST_PATH, "own-stack");
  const auto& stack = profile.at<stack_record>(table::stacks, profile.only_lock().first_stack);
  CHECK(mentions(profile.describe(stack), {"victim", "on_own_stack"}));
  CHECK(stack.depth == 3);
}

TEST_CASE("malloc may take a contended mutex") {
  const recording profile;
  command guest = profile.launch(GUEST_PATH, "allocate");
  guest.environment.emplace_back("LD_PRELOAD=" LOCKING_MALLOC_PATH ":" PROFILE_PATH);
  CHECK(run(guest).status == 0);
  CHECK(mentions(profile.symbol_at(profile.only_lock().global), {"heap_mutex"}));
  CHECK(profile.only_lock().waits.count > 0);
}

TEST_CASE("a crowded lock table merges locks by call site") {
  const recording profile(with_capacity(table::locks, 8));
  profile.play(GUEST_PATH, "many-locks");
  REQUIRE(profile.locks().size() == 7);
  CHECK(profile.locks()[6].flags == lock_flag::merged);
  CHECK(profile.locks()[6].waits.count == 34);
  CHECK(profile.head().lost.merged_locks == 34);
}

TEST_CASE("whichever table is full, every wait is recorded or counted as lost") {
  for (std::size_t which = 0; which < table_count; ++which) {
    CAPTURE(which);
    // The guest names nothing, and has no watcher.
    if (static_cast<table>(which) == table::names || static_cast<table>(which) > table::threads)
      continue;
    const recording profile(with_capacity(static_cast<table>(which), 0));
    profile.play(GUEST_PATH, "short-and-long");
    CHECK(profile.head().lost.no_room[which] > 0);
    const recording counted(with_capacity(static_cast<table>(which), 0));
    counted.play(GUEST_PATH, "three");
    CHECK(waits_in(counted) + counted.head().lost.waits == 3);
  }
}

TEST_CASE("holds that overflow, fail or are released by another thread leave no trace") {
  const recording profile;
  const frozen_guest running(profile, GUEST_PATH, "many-holds");
  CHECK(profile.head().lost.holds == 9);
  const thread_record& thread = profile.threads()[0];
  CHECK(thread.holds_missed == 0);
  CHECK(std::count_if(thread.holds.begin(), thread.holds.begin() + thread.hold_count,
                      [](const live_hold& hold) { return hold.lock != 0; }) == 1);
}

TEST_CASE("a program outlives the truncation of its profile") {
  const recording profile;
  const outcome result = run(profile.launch(GUEST_PATH, "truncate"));
  CHECK(result.status == 0);
  CHECK(result.err ==
        "spinpark: the profile was truncated, or its disk is full; no longer recording\n");
}

TEST_CASE("a bad path gets one line, and nothing is written") {
  const recording profile;
  const std::string link = profile.path() + ".link";
  check_refused(link, "No such file or directory");
  REQUIRE(symlink(profile.path().c_str(), link.c_str()) == 0);
  check_refused(link, "a symbolic link");
  unlink(link.c_str());
  REQUIRE(mkfifo(link.c_str(), 0600) == 0);
  check_refused(link, "not a regular file");
  unlink(link.c_str());

  REQUIRE(truncate(profile.path().c_str(), sizeof(header)) == 0);
  check_refused(profile.path(), "truncated");
  overwrite(profile, offsetof(header, version), version + 1);
  check_refused(profile.path(), "written by a newer spinpark");
  overwrite(profile, 0, '#');
  check_refused(profile.path(), "not a spinpark profile");
  CHECK(profile.head().used == table_sizes{});
}

TEST_CASE("the library needs only libc, and adds only its interface to the preload's") {
  const auto exports = [](const char* path) {
    return run({{NM_PATH, "-D", "--defined-only", "--format=just-symbols", path}}).out;
  };
  const std::string plain = exports(PRELOAD_PATH);
  std::istringstream lines(exports(PROFILE_PATH));
  std::string added;
  for (std::string line; std::getline(lines, line);) {
    if (plain.find(line + "\n") == std::string::npos) added += line.substr(0, line.find('@')) + " ";
  }
  CHECK(added ==
        "dlclose dlclose sem_init sem_init sem_trywait sem_trywait spinpark_recorder_v1 "
        "spinpark_recorder_v2 ");

  std::istringstream entries(run({{READELF_PATH, "-d", PROFILE_PATH}}).out);
  for (std::string line; std::getline(entries, line);) {
    if (line.find("(NEEDED)") != std::string::npos) CHECK(mentions(line, {"[libc.so.6]"}));
  }
  const std::string imports = run({{NM_PATH, "-D", "--undefined-only", PROFILE_PATH}}).out;
  for (int minor = 35; minor < 50; ++minor)
    CHECK(imports.find("GLIBC_2." + std::to_string(minor)) == std::string::npos);
}
