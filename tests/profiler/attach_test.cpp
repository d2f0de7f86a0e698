// spinpark profile --pid and top, on processes that were started without us.
#include "profiler/coverage.hpp"
#include "profiler/sampling/permission.hpp"
#include "workspace.hpp"

using test::workspace;

namespace {

// `start SCENARIO...` leaves the subject's id in $pid, and ends it with the script.
const std::string with_start = test::with_await + R"(
    start() { rm -f out json; $launcher ./waits_subject "$@" >out & pid=$!; await ready out; }
    trap 'kill -KILL $(jobs -p) 2>gone || :' EXIT; )";

}  // namespace

TEST_CASE_FIXTURE(workspace,
                  "attaching to a hung program gives its deadlock, and leaves it alone") {
  const auto told = [&](const std::string& launcher, const std::string& scenario) {
    prepare(with_start + "launcher='" + launcher + "'; start " + scenario + R"(
        ./spinpark profile --pid $pid 2>text; grep -q 'State:.S' /proc/$pid/status)");
    expect("grep -c ^Deadlock text; ./spinpark report --fail-on deadlock >again", "1\n",
           "failed: a deadlock", 3);
    return shell("cat text").out;
  };
  const std::string cycle = told("", "cycle");
  CHECK_HAS(cycle, "2 threads wait for each other");
  CHECK_HAS(cycle, "holds yard::gate\n      and waits for yard::manifest\n      in yard::cross (");
  CHECK_HAS(cycle, "holds yard::manifest\n      and waits for yard::gate\n      in yard::cross (");
  for (const std::string launcher : {"", "./spinpark run"}) {
    CHECK_HAS(told(launcher, "join"), " to end\n      in yard::join_while_holding (");
  }
  CHECK_HAS(told("", "exited"), "exited holding yard::gate");
}

TEST_CASE_FIXTURE(workspace,
                  "a cycle through the preload's queues is found, unless a wait is timed") {
  prepare(with_start + R"(launcher='./spinpark run'
      for name in queued-mutex queued-writer queued-reader signalled exited; do
        start $name; ./spinpark profile -p $pid -o $name 2>$name.text & watchers+=" $!"
      done
      start queued-timed; ./spinpark profile -p $pid --duration 1.5 2>text; wait $watchers)");
  expect("grep -l '^Deadlock.*: 2 threads wait for each other' *text",
         "queued-mutex.text\nqueued-reader.text\nqueued-writer.text\nsignalled.text\n");
  expect("grep -c 'exited holding yard::gate' exited.text", "1\n");
  expect_json(R"(.deadlocks, ([.waits_in_progress[] | select(.contention).timed] | sort))",
              "[]\n[false,false,false,false,false,true]");
}

TEST_CASE_FIXTURE(workspace, "a hang that is no deadlock shows where the holder is") {
  prepare(with_start + R"(start reads; ./spinpark profile -p $pid --duration 1.2 2>text
                          ./spinpark top -n 1 $pid >screen
                          start signal; ./spinpark profile -p $pid --duration 1200ms -o idle 2>idle.text)");
  CHECK_HAS(shell("cat text").out, "holds it\n      and waits for I/O in yard::holder_reads (");
  expect("cat text idle.text screen | grep -c Deadlock || grep -c 'yard::gate .sampled' screen",
         "0\n1\n");
  // The profile's own duration also has the making of its file, which a busy disk can stretch.
  expect_json(".outcome, .locks[0].wait_ns > 0.8 * 1.2e9 and .locks[0].wait_ns <= .duration_ns",
              "was left running\ntrue");
}

TEST_CASE_FIXTURE(workspace, "an attached profile ends with its process, and measures it") {
  prepare(with_start + R"(start ready stop plain
      ./spinpark profile -p $pid 2>text & echo $! >sampler
      await sampling text; await 'State:.T' /proc/$pid/status
      kill -CONT $pid; wait $pid $!; sed -i /ready/d out)");
  expect_turns("take_turn");
  expect_json(".outcome, .locks[0].holder_states[0].name", "ended\nblocked in a sleep");
}

TEST_CASE_FIXTURE(workspace, "a busy sampled mutex is one entry, named by the program's code") {
  for (const char* launcher : {"launcher=; ", "launcher='./spinpark run'; "}) {
    prepare(with_start + launcher +
            R"(rm -f spinpark.profile; start hand-over; ./spinpark profile -p $pid 2>text &
        until ./spinpark report -f json 2>gone | jq '.locks[0].waits > 100' | grep -q true; do sleep 0.1; done
        kill $!; wait $!)");
    expect_json(R"([.locks[] | select(.waits > 3) | .name | test("^mutex.*hand_over")])", "[true]");
    expect("grep -c first_nodes json || :", "0\n");
  }
}

TEST_CASE_FIXTURE(workspace,
                  "a wait for one of the preload's conditions has the condition's name") {
  prepare(with_start + R"(launcher='./spinpark run'; start unsignalled
                          ./spinpark profile -p $pid --duration 0.1 2>text)");
  expect_json("[.conditions[] | .name, .threads]", R"(["yard::unsignalled()::bell",2])");
}

TEST_CASE_FIXTURE(workspace, "threads, memory and the program's file may vanish during sampling") {
  prepare(with_start + R"(cp --remove-destination "$SUBJECTS/waits_subject" .; start churn
      rm waits_subject; ./spinpark profile -p $pid 2>text & await sampling text; sleep 1
      until ./spinpark report -f json 2>gone | jq '[.locks[], .other_waits[] | .waits] | add > 30' |
        grep -q true; do sleep 0.1; done
      kill $!; wait $!)");
  CHECK_HAS(shell("cat text").out, "yard::churn");
}

TEST_CASE_FIXTURE(workspace, "a process that cannot be sampled gets the cause and the cure") {
  expect("./spinpark profile -p 99999999", "", "there is no process 99999999", 1);
  expect("./spinpark profile -p $$ true", "", "not both", 2);
  expect("./spinpark profile -p $$ --lock-order", "", "excludes", 2);
  expect("./spinpark profile -p $$ --duration soon", "", "'soon' is not a time", 2);
  // Root gives up its capabilities, as it does in a container.
  const bool is_root = geteuid() == 0;
  const std::string limited = is_root ? "setpriv --bounding-set -all " : "";
  const std::string cause = is_root ? "--cap-add SYS_PTRACE" : "not dumpable";
  const std::string refused = with_start + "start private reads; " + limited + "./spinpark ";
  expect(refused + "profile -p $pid", "", cause, 1);
  expect(refused + "top $pid", "", cause, 1);
  expect("test ! -e spinpark.profile; (echo $BASHPID >sampler; exec " + limited +
             "./spinpark profile ./waits_subject private plain) 2>&1 | grep -c -e '^1.*crane' -e "
             "'not sampled.*" +
             cause + "'",
         "2\n");
}

TEST_CASE("a denial is explained by the first rule that the kernel would apply") {
  using namespace spinpark::profiler;
  const auto explained = [](const ptrace_facts& facts) {
    return std::string(refusal_text(static_cast<std::uint32_t>(explain_denial(facts))));
  };
  CHECK_HAS(explained({.is_same_user = false, .yama_scope = 1}), "another user");
  CHECK_HAS(explained({.is_dumpable = false}), "not dumpable");
  CHECK_HAS(explained({.yama_scope = 1}), "ptrace_scope is 1");
  CHECK_HAS(explained({.is_descendant = true, .yama_scope = 1}), "security module");
  CHECK_HAS(explained({.is_descendant = true, .yama_scope = 2}), "ptrace_scope is 2");
  CHECK_HAS(explained({.is_root = true, .has_capability = true, .yama_scope = 3}),
            "ptrace_scope is 3");
  CHECK_HAS(explained({.is_root = true}), "CAP_SYS_PTRACE");
}
