// Waits of every kind, how they are ranked, and what the recorder does to its host.
#include "workspace.hpp"

using test::workspace;

TEST_CASE_FIXTURE(workspace, "waits for glibc's own objects are recorded, and counted once") {
  for (const std::string kind :
       {"robust", "inheriting", "shared-mutex", "shared-rwlock", "sem_t"}) {
    CAPTURE(kind);
    profile("./waits_subject " + kind);
    expect_turns("take_turn");
    expect_json(R"([.locks[] | select(.name | test("crane")) | [.sampled, .waits]])",
                "[[false,3]]");
    expect_json(".locks[0].holders != []", kind == "sem_t" ? "false" : "true");
  }
  profile("./waits_subject shared-condition cancelled");
  expect_json(R"([.conditions[] | select(.name | test("bell")) | .waits])", "[1]");
  expect_json(R"(.locks[0].holders[0].site | test("delay"))", "true");
  expect_json(R"([.other_waits[] | select(.name | test("never")) | [.timeouts, .unfinished]])",
              "[[1,0]]");
}

TEST_CASE_FIXTURE(workspace, "other locks are sampled, with their waiters' stacks") {
  for (const std::string kind : {"atomic", "binary_semaphore", "flockfile", "flock"}) {
    CAPTURE(kind);
    profile("./waits_subject " + kind);
    expect_turns("take_turn");
    expect_json(".locks[0] | [.sampled, .holders]", "[true,[]]");
    expect("grep -c -e '^1\\..*sampled' -e 'held by *unknown' text", "2\n");
    expect_json(R"([.other_waits[].kind] | index("join") != null)", "true");
  }
}

TEST_CASE_FIXTURE(workspace, "a wait for a static variable's initialization is contention") {
  profile("./waits_subject static");
  expect_json(".locks[0] | [.kind, .guessed]", R"(["initialization",false])");
}

TEST_CASE_FIXTURE(workspace, "a child without the recorder is sampled, and the report says so") {
  profile("sh -c 'env -i ./waits_subject plain; :'");
  expect_turns("take_turn");
  expect_json(".locks[0] | [.kind, .sampled]", R"(["mutex",true])");
  expect_json("[.processes[] | select(.recorded | not).command]", R"(["./waits_subject plain"])");
  expect("grep -c 'not recorded.*process [0-9]* (waits_subject)' text", "1\n");
}

TEST_CASE_FIXTURE(workspace,
                  "200 locks contended at one site outrank one that lost more than each") {
  profile("./waits_subject objects");
  expect_json("[.lock_groups[:2][].members | length]", "[200,1]");
  expect_json(".locks[0].name, .lock_groups[1].name", "yard::registry\nyard::registry");
  expect(R"(grep -c '^1\. .*use_object.*\[200 locks\]' text; ./spinpark top | grep -c '200 locks'
            ./spinpark report --instances | grep -c ' 1 wait  mutex at 0x')",
         "1\n1\n200\n");
}

TEST_CASE_FIXTURE(workspace, "locks made at one site are one entry, as is an array") {
  profile("./waits_subject shards");
  expect_json(
      R"([.lock_groups[] | select(.sampled | not) | [(.name | split(" (")[0]), (.members, .waiters, .holders | length)]] | sort[])",
      "[\"mutex initialized in yard::make_shard\",16,2,1]\n[\"yard::shards()::stripes\",4,1,1]");
}

TEST_CASE_FIXTURE(workspace, "an idle pool and parked threads are not the top contention") {
  profile("./waits_subject pool");
  expect_json(".locks[0].name", "yard::registry");
  expect_json(".other_waits[0] | [.kind, .probably_idle, .wait_ns > 16e8]",
              R"(["semaphore",true,true])");
  expect("grep -A1 'jobs .probably idle' text | grep -c idle_pool::", "1\n");

  profile("./waits_subject exits-idle");
  expect_json("[.waits_in_progress[].contention]", "[false]");

  profile("./waits_subject parked");
  expect_json("[.locks[0, -1] | [.name, .probably_idle]]",
              R"([["yard::registry",false],["yard::parked_threads()::parking",true]])");
  expect("./spinpark report --max-lost 900ms | grep -c 'parking .probably idle'", "1\n");
}

TEST_CASE_FIXTURE(workspace,
                  "a holder has a name, a hold time, a state, and a lock that it waited for") {
  profile("./waits_subject holders");
  const auto lock = [](const std::string& name) {
    return ".locks[] | select(.name | endswith(\"" + name + "\")) | ";
  };
  expect_json(lock("inner") + "[.holder_threads, .waiter_threads, .holder_states | .[0].name]",
              R"(["foreman","\\x1b[2J<b>","blocked in a sleep"])");
  expect_json(lock("inner") + ".holds == 1 and .max_hold_ns >= 3e8 and .hold_ns == .max_hold_ns",
              "true");
  expect_json(lock("outer") + ".holder_waits_for[0].name, .waiter_threads[0].name",
              "yard::holders()::inner\ndocker");
  expect_json(lock("busy") + R"([.holder_states[].name] - ["waiting for a CPU"])",
              R"(["running"])");
  expect("grep -c 'itself waited for yard::holders()::inner' text; tr -cd '\\033' <text", "1\n");

  profile("./waits_subject starved");
  expect_json(".locks[0].holder_states[0].name", "waiting for a CPU");
}

TEST_CASE_FIXTURE(workspace, "a guarded value's predicate waits have its name") {
  profile("./waits_subject guarded");
  expect_json("[.conditions[].name]", R"(["pallets"])");
}

TEST_CASE_FIXTURE(workspace, "the recorder makes no call that a sandbox would trap") {
  profile("./waits_subject sandboxed");
  expect_json("[.locks[] | select(.sampled | not).timeouts], (.processes | length)", "[1,1]\n2");
}

TEST_CASE_FIXTURE(workspace, "a child that ran no fork handlers is not taken for its parent") {
  profile("./waits_subject raw-fork");
  expect_json("[.locks[0].pid == .processes[0, 1].pid]", "[false,true]");
}
