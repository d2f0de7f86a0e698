// The profiler on other languages and libraries, on real programs, and beside other tools.
#include "workspace.hpp"

using test::with_await;
using test::workspace;

TEST_CASE_FIXTURE(workspace, "Rust's Mutex is sampled, and its deadlock is found") {
  // Unoptimized and with frame pointers, a frame cannot be left by the stack pointer alone.
  for (const std::string options : {"-g -C force-frame-pointers=yes", "-O"}) {
    prepare("/usr/bin/rustc " + options + R"( -o turns "$SOURCES/turns.rs")");
    profile("./turns");
    expect_turns("^turns::take_turn$");
    expect_json(".locks[0] | [.name, .sampled, .guessed]", R"(["turns::CRANE",true,false])");
  }
  expect("./spinpark profile --kill-on-probable-deadlock ./turns deadlock", "",
         "waits for turns::BERTH\n      in turns::cross", 3);
  prepare("strip turns");
  profile("./turns");
  expect_turns("turns");
}

TEST_CASE_FIXTURE(workspace, "the locks of Abseil, GLib and OpenMP are sampled") {
  prepare(R"(g++ -std=c++20 -g -fopenmp "$SOURCES/libraries_subject.cpp" -o libraries \
               $(pkg-config --cflags --libs absl_synchronization glib-2.0))");
  for (const std::string library : {"abseil", "glib", "openmp"}) {
    CAPTURE(library);
    profile("./libraries " + library);
    expect_turns("take_turn");
    expect_json(".lock_groups[0].members | length", "1");
  }
}

TEST_CASE_FIXTURE(workspace, "Python's locks are recorded, and its interpreter lock is prominent") {
  profile(R"(/usr/bin/python3 "$SOURCES/turns.py")");
  expect_turns("PyThread_acquire_lock");
  expect_json(".lock_groups[0].holder_states[0].name", "blocked in a sleep");
  profile(R"(/usr/bin/python3 "$SOURCES/turns.py" compute)");
  expect_json(".locks[0] | .name, .wait_ns > 5e8", "Python's interpreter lock\ntrue");
  expect("grep -A3 '^1\\. Python' text | grep -q _PyEval_EvalFrameDefault", "");
}

TEST_CASE_FIXTURE(workspace, "a deadlock on Python's locks is found, and its locks are not idle") {
  const std::string python = R"(/usr/bin/python3 "$SOURCES/turns.py" deadlock)";
  expect("./spinpark profile --kill-on-probable-deadlock " + python, "ready\n",
         "probably, as 2 threads wait for each other", 3);
  expect_json("[.deadlocks[] | .kind, .certain, ([.threads[].holds.lock] | unique | length)]",
              R"(["cycle",false,2])");
  expect_json("[.locks[] | select(.unfinished > 0)] | length", "2");

  prepare(with_await + "rm json; " + python + R"( >out & trap "kill $!" EXIT
      await ready out; ./spinpark profile --pid $! 2>text)");
  expect_json("[.deadlocks[].kind, .lost_ns > 15e8]", R"(["all blocked",true])");
}

TEST_CASE_FIXTURE(workspace, "the shards of RocksDB's cache are one entry") {
  profile(
      "cache_bench -threads=8 -num_shard_bits=4 -ops_per_thread=100000 -cache_size=10000000 "
      "-value_bytes=64");
  expect_json(R"([.lock_groups[] | select(.members | length > 4)] | length)", "1");
}

TEST_CASE_FIXTURE(workspace, "Redis's parked I/O threads are probably idle") {
  prepare(with_await + R"(ln -s $(command -v redis-check-rdb) redis-server
      ./spinpark profile ./redis-server --port 0 --unixsocket socket --save '' --io-threads 4 >out 2>text &
      await 'eady to accept' out; sleep 2; kill $!; wait)");
  expect_json("[.locks[] | select(.wait_ns > 1e9).probably_idle]", "[true,true,true]");
}

TEST_CASE_FIXTURE(workspace,
                  "under Memcheck and ThreadSanitizer the recorder refuses, and adds no error") {
  prepare(
      R"(clang++ -std=c++20 -g -fsanitize=thread -DPLUGIN='""' "$SOURCES/subject.cpp" -o checked)");
  for (const auto& [program, tool] :
       {std::pair{"valgrind -q --error-exitcode=9 ./subject", "Valgrind"},
        {"setarch -R ./checked", "ThreadSanitizer"}}) {
    profile(program + std::string(" ten"));
    const std::string refusal = std::string("the recorder cannot run under ") + tool;
    CHECK_HAS(shell("cat text").out, refusal);
    expect("grep -e ^== -e WARNING text || :", "");
  }
}

// A browser's sandbox needs a user other than root, who must be able to reach the command.
const std::string with_browser = R"sh(
    mkdir bin lib home; cp "$COMMAND" bin; cp "${COMMAND%/*}"/../lib/libspinpark-pr*.so lib
    echo '<script>document.write(6 * 7, "done")</script>' >page.html; chmod -R a+rwX .
    [ $(id -u) != 0 ] || as='setpriv --reuid nobody --regid nogroup --clear-groups'
    browse() { HOME=$PWD/home $offline $as bin/spinpark profile "$@" "file://$PWD/page.html" \
                 >out 2>text || { cat text >&2; false; }; }
    )sh";

TEST_CASE_FIXTURE(workspace, "Chromium runs cleanly in its sandbox") {
  prepare(with_browser + R"(browse chromium --headless --disable-gpu --disable-quic --no-first-run \
      --disable-sync --disable-background-networking --disable-component-update \
      --user-data-dir=home --dump-dom)");
  expect(
      "grep -c 42done out; grep -i -e seccomp -e crash -e ^Deadlock text | grep -vi crashpad || :",
      "1\n");
  expect_json("[.processes[] | select(.recorded)] | length > 3", "true");
}

// Under the park policy, every system call that glibc's locks would not make is the recorder's.
TEST_CASE_FIXTURE(workspace, "Firefox's sandbox sees no call of the recorder's") {
  prepare(with_browser +
          R"sh(offline="unshare --net ${as:+--}"; [ -n "$as" ] || offline+=--map-current-user
      browse --policy park firefox-esr --headless --no-remote --screenshot "$PWD/page.png")sh");
  expect("test -s page.png; grep -e violation -e ^Deadlock text || :", "");
  expect_json("[.processes[] | select(.recorded)] | length > 3", "true");
}
