// Deadlocks that did not happen, and the options for CI.
#include "workspace.hpp"

using test::workspace;

TEST_CASE_FIXTURE(workspace, "each cycle in the order of locks is reported once") {
  for (const std::string scenario :
       {"inversion", "rwlock-inversion", "linked-inversion", "linked-rwlock-inversion", "pairs",
        "read-outer", "two-outers", "deep-inversion", "read-write", "wait",
        "short-lives inversion"}) {
    CAPTURE(scenario);
    profile("--lock-order ./order_subject " + scenario);
    expect_json("[.lock_order[].threads | length]", "[2]");
  }
  const std::string text = shell("cat text").out;
  for (const char* lock : {"dock::north<std::mutex>", "dock::south<std::mutex>"}) {
    CHECK_HAS(text, std::string("held ") + lock + "\n      taken in dock::nest " + at("outer"));
    CHECK_HAS(text, std::string("took ") + lock + "\n      in dock::nest " + at("inner"));
  }
  CHECK_HAS(text, "dropped by the full lock order table");
  profile("--lock-order sh -c './order_subject ring inversion; ./order_subject inversion'");
  expect_json("[.lock_order[].threads | length]", "[5,2]");
}

TEST_CASE_FIXTURE(workspace, "orders that cannot deadlock are not reported") {
  for (const std::string scenario :
       {"tries", "linked-tries", "outer", "linked-outer", "deep-outer", "overflow-outer",
        "read-read", "linked-read-read", "reuse", "rwlock-reuse", "linked-reuse",
        "linked-rwlock-reuse", "recursion"}) {
    CAPTURE(scenario);
    profile("--lock-order ./order_subject " + scenario);
    expect("./spinpark report --fail-on lock-order | grep -c 'No cycle was found'", "1\n");
  }
}

TEST_CASE_FIXTURE(workspace, "a report fails on the findings that it is told to") {
  const std::string check = "./spinpark report >shown ";
  profile("--lock-order ./order_subject inversion");
  expect(check + "--fail-on deadlock spinpark.profile", "");
  expect(check + "--fail-on deadlock,lock-order spinpark.profile", "", "failed: a lock-order cycle",
         3);
  expect(check + "--fail-on hangs", "", "hangs not in", 2);

  profile("./subject ten");
  expect(check + "--fail-on lock-order", "", "made without --lock-order", 1);
  expect(check + "--max-lost 1m", "");
  expect(check + "--max-lost 50ms", "", "over the limit of 50.0 ms", 3);
  expect(check + "--max-lost -1", "", "'-1' is not a time", 2);

  prepare(
      R"(echo 'int sleep(int); int main(void) { return sleep(50); }' | gcc -static -x c - -o static
      ./spinpark profile --lock-order ./static 2>text &
      until ./spinpark report 2>gone | grep -q 'not recorded'; do sleep 0.02; done; kill $!; wait)");
  expect(check + "--fail-on lock-order", "", "no process loaded the recorder", 1);
}

TEST_CASE_FIXTURE(workspace, "profile can end a deadlocked program, with its children") {
  for (const std::string program : {"./subject cycle", "./waits_subject join",
                                    "sh -c 'env -i ./waits_subject cycle & sleep 50'"}) {
    expect("./spinpark profile --kill-on-deadlock " + program + " | cat; exit ${PIPESTATUS[0]}",
           "ready\n", "ending the deadlocked program", 3);
    expect("./spinpark report --fail-on deadlock | grep -c ^Deadlock", "1\n", "failed: a deadlock");
  }
  expect("./spinpark profile --kill-on-deadlock ./subject _exit", "", "status 7", 7);
}

TEST_CASE_FIXTURE(workspace, "a deadlock that is only probable is killed only on request") {
  // Without the recorder, the last that is known of each thread is the sample of its wait.
  for (const char* launcher : {"launcher=; ", "launcher='env -i'; "}) {
    expect(test::with_await + launcher + R"(rm -f text json
      ./spinpark profile --kill-on-deadlock $launcher ./waits_subject until-signal 2>text &
      await 'not certain' text; kill -USR1 $!; wait $!; ./spinpark report --fail-on deadlock >shown)",
           "");
    expect_json(".waits_in_progress", "[]");
  }
  expect("./spinpark profile --kill-on-probable-deadlock ./waits_subject until-posted", "",
         "ending the deadlocked program", 3);
  expect("./spinpark report --fail-on deadlock >shown", "", "failed: a probable deadlock", 3);
}

TEST_CASE_FIXTURE(workspace, "a wait for one's own lock is no deadlock until it has lasted") {
  profile("./waits_subject exits-parked");
  expect_json(".locks[0] | .name, .unfinished", "yard::gate\n1");
  expect_json("(.deadlocks != []) == (.locks[0].wait_ns > 75e7)", "true");
}

TEST_CASE_FIXTURE(workspace, "two profiles are matched by name and site, across a rebuild") {
  prepare(R"(cp subject program; ./spinpark profile -o old ./program short kinds >out 2>text
             cp unoptimized_subject program; ./spinpark profile -o new ./program ten kinds plugin >out 2>text
             ./spinpark report --base old new >shown; ./spinpark report --base old -f json new >changes)");
  const auto presence = [&](const std::string& name, const std::string& wanted) {
    expect("jq -c '.changes[] | select(.name | test(\"" + name +
               "\")) | [.base_waits > 0, .waits > 0]' changes",
           wanted + '\n');
  };
  presence("ledger", "[true,true]");
  presence("initialized in bank::open_account$", "[true,true]");
  presence("vault", "[true,false]");
  presence("plugin_lock", "[false,true]");
  expect("grep -c -e '^Time lost went' -e ' gone  bank::vault' -e ' new .*plugin_lock' shown",
         "3\n");
  expect("./spinpark report --base old -f html new", "", "text or json", 2);
  expect("./spinpark report --base absent new", "", "absent: No such file", 1);
}
