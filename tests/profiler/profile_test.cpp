// spinpark profile, on programs with known answers.
#include "workspace.hpp"

using test::with_await;
using test::workspace;

TEST_CASE_FIXTURE(workspace, "ten waits of 10 ms are charged to the waiters and to the holder") {
  // The second is built with -O0 and is not position-independent.
  for (const std::string subject : {"./subject", "./unoptimized_subject"}) {
    profile(subject + " ten");
    const std::string measured = shell("cat out").out;
    expect_json(".locks[0] | [.name, .kind, .waits, .threads, .parked, .spun]",
                R"(["bank::ledger","mutex",10,10,10,0])");
    expect_json(".locks[0] | .wait_ns >= 1e8 and .wait_ns <= " + measured, "true");
    expect_json(".locks[0] | 9e6 < .p50_ns and .p50_ns <= .p99_ns and .p99_ns <= .max_ns", "true");
    expect_json("[.locks[0].histogram[].count] | add", "10");
    expect_json(R"jq(.locks[0].holders[] | select(.site | test("audit")) | .wait_ns >= 1e8)jq",
                "true");
    expect_json("([.timeline.wait_ns[]] | add) / .lost_ns | . > 0.99 and . < 1.01", "true");
    const std::string text = shell("cat text").out;
    CHECK_HAS(text, "\n1. bank::ledger: ");
    CHECK_HAS(text, "%  bank::audit " + at("audit"));
    CHECK_HAS(text,
              "100%  bank::post_entry " + at("post_entry") + " < bank::deposit " + at("deposit"));
    expect("./spinpark report | grep -vxFf text || true", "");
  }
}

TEST_CASE_FIXTURE(workspace, "many short waits rank above one long wait with a smaller total") {
  profile("./subject short");
  expect_json("[.locks[].name], .locks[1].waits", "[\"bank::ledger\",\"bank::vault\"]\n1");
  expect_json(".locks[0].holders[0].site", "bank::audit " + at("audit"));
}

TEST_CASE_FIXTURE(workspace, "an idle pool stands apart from contention") {
  profile("./subject pool");
  expect_json(".conditions | map([.kind, .waits, .wait_ns > 8e7])", R"([["condition",4,true]])");
  expect_json(R"(.lost_ns == ([.locks[] | select(.kind == "mutex").wait_ns] | add))", "true");
  expect("sed -n '/not contention/,$p' text | grep -c has_work", "1\n");
  expect("./spinpark report -f folded | grep -c has_work || true", "0\n");
}

TEST_CASE_FIXTURE(workspace, "500 threads are all counted") {
  profile("./subject crowd");
  expect_json(".locks[0] | [.waits, .threads]", "[500,500]");
}

TEST_CASE_FIXTURE(workspace, "a new lock at an old address is not merged with the old") {
  profile("./subject reuse");
  expect_json("[.locks[].waits] | sort", "[2,3]");
  expect_json("[.locks[].address] | unique | length", "1");
}

TEST_CASE_FIXTURE(workspace, "each kind of lock is named by its symbol, or else by a place") {
  profile("./subject kinds");
  expect_json(R"([.locks[] | .kind + ": " + .name] | sort[])",
              "mutex: bank::high_street+0x40\n"
              "mutex: mutex first waited for in bank::post_entry " +
                  at("post_entry") + "\nmutex: mutex initialized in bank::open_account " +
                  at("open_account") +
                  "\nrwlock: bank::rates\nspin lock: bank::every_kind()::counter");
  expect_json(R"(.locks[] | select(.kind == "rwlock").holders[0].site)",
              "bank::every_kind " + at("read_rates"));
}

TEST_CASE_FIXTURE(workspace, "a linked program's locks have the names that it gives them") {
  profile("./linked_subject 'first order'");
  expect_json(
      ".locks[] | .name, .holders[0].site, .waiters[0].site",
      "first order\nshop::check_out " + at("check_out") + "\nshop::operator<< " + at("add_item"));
}

#ifdef HAS_FIBERS
TEST_CASE_FIXTURE(workspace, "fibers on one thread wait, hold and deadlock on their own stacks") {
  profile("./fiber_subject");
  expect_json(R"(.locks[] | select(.name == "mill::wheel") | .waiters[0].site, .holders[0].site)",
              "mill::grind " + at("grind") + "\nmill::turn " + at("turn"));
  expect(
      with_await + R"(./spinpark profile ./fiber_subject deadlock 2>live & await '^      in ' live
                         grep -c '^   fiber 0x.* holds mill::' live; kill $!; wait)",
      "2\n");
}
#endif

TEST_CASE_FIXTURE(workspace, "a library keeps its names after dlclose") {
  profile("./subject plugin");
  expect_json(".locks[0] | .name, .holders[0].site",
              "(anonymous namespace)::plugin_lock\ncontend_in_plugin " + at("plugin_hold"));
}

TEST_CASE_FIXTURE(workspace, "a stripped program shows offsets until its debug file is found") {
  prepare(R"(objcopy --only-keep-debug subject kept; strip -o bare subject
             objcopy --add-gnu-debuglink=kept bare; mv kept hidden
             id=$(readelf -n bare | sed -n 's/.*Build ID: //p')
             mkdir -p store/.build-id/${id::2} server/buildid/$id
             cp hidden store/.build-id/${id::2}/${id:2}.debug; cp hidden server/buildid/$id/debuginfo)");
  profile("./bare short");
  const std::string site = " -f json | jq -r '.locks[0].holders[0].site'";
  const std::string named = "bank::audit " + at("audit") + '\n';
  expect("offset=$(./spinpark report" + site + R"( | sed 's/^bare+//')
          addr2line -ise subject $(printf %x $((offset - 1))) | tail -n 1 |
            sed 's/\(:[0-9]*\).*/\1/; s/.*/bank::audit (&)/')",
         named);
  expect("DEBUGINFOD_CACHE_PATH=$PWD/cache DEBUGINFOD_URLS=file://$PWD/server ./spinpark report" +
             site + " | cut -c -7; test ! -e cache",
         "bare+0x\n");
  expect("./spinpark report --debug-dir store" + site, named);
  expect("mv hidden kept; ./spinpark report" + site, named);
  expect("rm bare; ./spinpark report --debug-dir store" + site, named);
}

TEST_CASE_FIXTURE(workspace, "a rebuilt or missing program gives a warning, not wrong names") {
  prepare("cp subject program");
  profile("./program ten");
  const std::string show = "./spinpark report >text; grep -c bank:: text || tail -n 1 text >&2";
  expect("cp unoptimized_subject program; " + show, "0\n", "its build id no longer matches");
  expect("./spinpark report -f folded | grep -c 'program+0x'", "1\n", "warning: ");
  expect("rm program; mkfifo program; " + show, "0\n", "no longer exists");
}

TEST_CASE_FIXTURE(workspace, "the profile and the status survive any ending") {
  for (const auto& [ending, status, words] : {std::tuple{"segv", 139, "was killed by SIGSEGV"},
                                              {"kill", 137, "was killed by SIGKILL"},
                                              {"_exit", 7, "exited with status 7"}}) {
    const test::outcome result =
        shell(std::string("ulimit -c 0; exec ./spinpark profile ./subject ten ") + ending);
    CHECK(result.status == status);
    CHECK((result.signal != 0) == (status > 128));
    CHECK(result.err.find(words) != std::string::npos);
    expect_json(".locks[0].waits", "10");
  }
}

TEST_CASE_FIXTURE(workspace, "children are followed through fork, exec and a change of folder") {
  profile("sh -c 'here=$PWD; cd /; $here/spinpark run $here/subject children'");
  expect_json("[.locks[].waits] | sort", "[1,2,10]");
  expect_json("[.locks[].pid] | unique | length", "3");
}

TEST_CASE_FIXTURE(workspace, "a child that outlives the program goes on recording") {
  expect(with_await + R"(mkfifo go
      ./spinpark profile sh -c '(echo up; read line <go; exec ./subject ten) &
                                until grep -q up out; do sleep 0.02; done' >out 2>text
      echo >go; await '^[0-9]' out; grep -c 'left running' text)",
         "1\n");
  expect_json(".locks[0].waits", "10");
}

TEST_CASE_FIXTURE(workspace, "a child that has yet to record when the program ends finds room") {
  expect(with_await + R"(mkfifo go; ./spinpark profile ./subject late-child >out 2>text
                         : >go; await '^[0-9]' out; grep -c 'left running' text)",
         "1\n");
  expect_json(".locks[0].waits", "10");
}

TEST_CASE_FIXTURE(workspace, "an orphan that has ended, or the command's own child, is not left") {
  // The orphan is gone from /proc only once it has been reaped.
  expect(R"(mkfifo go; script parent '#!/bin/sh' 'orphan=$(true & echo $!)' \
                         'while [ -e /proc/$orphan ]; do sleep 0.02; done'
            (cat go & exec ./spinpark profile ./parent 2>text); : >go
            grep -c 'left running' text || find spinpark.profile -size -1000k)",
         "0\nspinpark.profile\n");
}

TEST_CASE_FIXTURE(workspace, "the program keeps its streams, descriptors and signal settings") {
  expect("echo text | ./spinpark profile cat", "text\n", "No lock was contended");
  expect(R"(show='ls /proc/$$/fd; grep ^Sig[BI] /proc/self/status'; trap '' HUP CHLD
            bash -c "$show" >plain; ./spinpark profile bash -c "$show" 2>text >out; diff plain out)",
         "");
}

TEST_CASE_FIXTURE(workspace, "a signal reaches the program, and the report still comes") {
  expect(with_await + R"(./spinpark profile ./subject hold >out 2>text &
      await ready out; kill -TERM $!; wait $! || echo $?; grep -c 'killed by SIGTERM' text)",
         "143\n1\n");
  const std::string text = shell("cat text").out;
  CHECK_HAS(text, "Waits in progress");
  CHECK_HAS(text, "took it in bank::long_hold " + at("long_hold"));
  expect_json(".locks[0] | [.waits, .unfinished, .wait_ns == .holders[0].wait_ns]", "[1,1,true]");

  // Ctrl-C, typed at a terminal.
  expect(with_await + R"(rm out; (await ready out; printf '\003'; await Saved out) |
      SHELL=/bin/sh command script -qefc 'exec env --default-signal ./spinpark profile ./subject hold' out >shown ||
      echo $?; grep -c 'killed by SIGINT' out)",
         "130\n1\n");
}

TEST_CASE_FIXTURE(workspace, "the file is private, and replaces only an earlier profile") {
  const std::string to = "./spinpark profile -o ";
  expect("umask 0; " + to + "new true 2>text; stat -c %a new", "600\n");
  expect("echo mine >notes; " + to + "notes true || cat notes", "mine\n", "is not a profile");
  expect("ln -s saved link; " + to + "link true", "", "symbolic link", 125);
  expect("ln -s absent dangling; " + to + "dangling true || test ! -e absent", "", "symbolic link");
  expect("mkfifo pipe; " + to + "pipe true", "", "not a regular file", 125);
  expect(to + ". true", "", "not a regular file", 125);
  expect(to + "no/folder true", "", "cannot create no/folder: No such file", 125);
  expect("ulimit -f 100; " + to + "small true", "", "ulimit -f", 125);
  expect("cp saved copy; ln saved twin; " + to + "twin true 2>text; cmp saved copy", "");
  expect(to + "busy " + to + "busy true", "", "being recorded by another", 125);
}

TEST_CASE_FIXTURE(workspace, "a launch that fails leaves the earlier profile in place") {
  prepare(R"(cp saved copy; script broken '#!/missing'
             echo 'int main(void) { return 3; }' | gcc -static -x c - -o static)");
  const std::string to = "./spinpark profile -o saved ";
  expect(to + "./absent", "", "No such file", 127);
  expect(to + "./broken", "", "/missing does not exist", 127);
  expect(to + "./static", "", "no profile was written", 3);
  expect("cmp saved copy; ls saved*; ./spinpark profile ./broken || ls *.profile", "saved\n",
         "No such file", 2);
}

TEST_CASE_FIXTURE(workspace, "deadlocks are reported while the program runs, and nothing else is") {
  // The innocent start first, and are watched until the watch has shown that it works.
  prepare(with_await + R"(
      start() { ./spinpark profile -o $1 "${@:2}" >$1.out 2>$1.live & }
      for name in hold timed churn; do start $name ./subject $name; await ready $name.out; done
      for name in cycle self exited queued in-exit; do start $name ./subject $name; done
      start linked ./linked_subject; start init-held ./subject init-held cycle
      for name in cycle self exited queued in-exit linked init-held; do
        await '^      in ' $name.live
      done
      ./spinpark report cycle >cycle.running; ./spinpark report churn >churn.running
      for name in *.live; do cp $name ${name%live}early; done
      for name in *.live; do
        kill -KILL $(./spinpark report -f json ${name%.live} | jq .processes[0].pid)
      done; wait)");
  expect("cat hold.early timed.early churn.early", "");
  expect("grep -l Deadlock hold.live timed.live churn.live churn.running || true", "");
  expect("./spinpark report timed | grep -c 'with a time limit'", "1\n");
  expect("grep -c Deadlock cycle.early", "1\n");
  expect("./spinpark report -f json in-exit | jq '.lost_ns >= 75e7'", "true\n");

  // Each is told as it happens, and again from the file of the killed program.
  for (const bool is_live : {true, false}) {
    const auto told = [&](const std::string& name) {
      return shell(is_live ? "cat " + name + ".early" : "./spinpark report " + name).out;
    };
    const std::string cycle = told("cycle");
    CHECK_HAS(cycle, "3 threads wait for each other");
    for (const std::string lock : {"ledger", "vault", "rates"}) {
      CHECK_HAS(cycle,
                " holds bank::" + lock + "\n      taken in bank::transfer " + at("transfer_from"));
      CHECK_HAS(cycle,
                " waits for bank::" + lock + "\n      in bank::transfer " + at("transfer_to"));
    }
    CHECK_HAS(told("self"), "a lock that it holds itself");
    CHECK_HAS(told("in-exit"), "a lock that it holds itself");
    CHECK_HAS(told("init-held"), "3 threads wait for each other");
    CHECK_HAS(told("exited"), "exited holding bank::ledger");
    CHECK_HAS(told("exited"), at("abandon"));
    CHECK_HAS(told("queued"), "2 threads wait for each other");
    CHECK_HAS(told("linked"), "waits for shop::stock\n      in main " + at("relock"));
  }
  expect("grep -c Deadlock cycle.running", "1\n");
}

TEST_CASE_FIXTURE(workspace, "a holder that dies with its process is not an exited owner") {
  // Each signal makes the command look again, so it sees the threads go one by one.
  expect(with_await + R"(for round in {1..10}; do
      rm -f out; ./spinpark profile ./subject hold >out 2>>text & await ready out
      for signal in {1..200}; do kill $! 2>gone || break; done; wait; done 2>ended
      grep -c Deadlock text || grep -c 'Waits in progress' text)",
         "0\n10\n");
}

TEST_CASE_FIXTURE(workspace, "top follows a file or a process until the program ends") {
  prepare(with_await + R"(./spinpark profile ./subject hold >out 2>text & watcher=$!
      await ready out; program=$(./spinpark report -f json | jq .processes[0].pid)
      ./spinpark top -n 1 $program >by_program; ./spinpark top -n 1 $watcher >by_watcher
      (await ledger screen; printf q) | TERM=xterm SHELL=/bin/sh command script -qefc \
        'stty rows 24 cols 60; ./spinpark top; stty -a' screen >shown
      ./spinpark top spinpark.profile >by_file & top=$!
      until [ $(grep -cs ledger by_file) -ge 2 ]; do sleep 0.05; done; kill $program; wait $top)");
  expect("grep -c 'bank::long_hold' by_program by_watcher", "by_program:1\nby_watcher:1\n");
  expect("grep ledger by_file | awk 'NR == 2 { print $1 }'", "1.00\n");
  expect("grep -c -e $'\\033' -e SIGTERM by_file", "1\n");
  expect("grep -c -e $'\\033\\\\[H' -e ' icanon' screen | awk '{ print ($1 > 1) }'", "1\n");
  expect("./spinpark top 99999999", "", "no file is named 99999999", 1);
}
