// Seeing that the preload took effect: the statistics lines, and spinpark status.
#include "scratch.hpp"

namespace {

struct workspace : test::scratch {
  workspace()
      : scratch({"LD_PRELOAD", "SPINPARK_POLICY", "SPINPARK_STATS", "SPINPARK_STATS_FILE",
                 "MAKEFLAGS", "LC_ALL=C", "COMMAND=" SPINPARK_COMMAND, "LIBRARY=" SPINPARK_LIBRARY,
                 "LOCKER=" LOCKER, "SOURCE=" LOCKER_SOURCE, "OTHER_LIBC=" OTHER_LIBC}) {
    prepare(R"(mkdir bin lib; cp "$COMMAND" bin; cp "$LIBRARY" lib; cp "$LOCKER" locker
               ln -s bin/spinpark .; chmod -R a+rX .)");
  }

  // `start COMMAND...` leaves a process that has told its id, $pid, running until the script ends.
  void check(const std::string& script, const std::string& out, const std::string& err = "",
             int status = 0) const {
    expect(R"sh(set -o pipefail; ours=$PWD/lib/libspinpark-preload.so
                nobody="setpriv --reuid=65534 --regid=65534 --clear-groups"
                start() { read -r pid < <("$@"); trap "kill -9 $pid 2>/dev/null || :" EXIT; }
                field() { sed -n "s/^$1  *//p"; }
               )sh" +
               script,
           out, err, status);
  }
};

const bool is_root = geteuid() == 0;

}  // namespace

TEST_CASE_FIXTURE(workspace, "SPINPARK_STATS=1 prints one line, with the process and its name") {
  check(R"(cp locker 'a b'; SPINPARK_STATS=1 LD_PRELOAD=$ours './a b' wait 2>err & wait $!
           sed -E "s/ pid=$! / pid=N /; s/cond_parked=[0-9]+/P/" err)",
        "spinpark: policy=adaptive contended=0 spun=0 parked=0 handoffs=0 timeouts=0 cond_waits=15 "
        "P stalls=0 forwarded=0 pid=N program=a_b\n");
}

TEST_CASE_FIXTURE(workspace, "--stats identifies each process of a parallel make") {
  prepare(R"(printf 'all: 1 2 3 4 5 6\n1 2 3 4 5 6:\n\t@./locker lock\n' >Makefile)");
  check(R"(./spinpark run --stats make -j4 2>err
           for kind in 'spinpark started' spinpark; do
             grep "^$kind: " err | grep -o 'pid=.*' | sort -u | cut -d' ' -f2 | sort | uniq -c
           done | tr -s ' ')",
        " 6 program=locker\n 1 program=make\n 6 program=locker\n 1 program=make\n");
}

TEST_CASE_FIXTURE(workspace, "--stats identifies a Go program, which never calls exit" *
                                 doctest::test_suite("extended")) {
  // Without cgo it would be static.
  prepare(R"(printf 'package main\nimport "C"\nfunc main() {}\n' >main.go
             HOME=${HOME:-$PWD} CGO_ENABLED=1 go build -o gopher main.go)");
  check(R"(./spinpark run --stats ./gopher 2>err & wait $!; sed "s/=$! /=N /" err)",
        "spinpark started: policy=adaptive pid=N program=gopher\n");
}

TEST_CASE_FIXTURE(workspace, "--stats identifies a daemon while it runs") {
  check(R"(start ./spinpark run --stats ./locker daemon stay 2>err; grep -c started err
           grep -cx "spinpark forked: policy=adaptive pid=$pid program=locker" err)",
        "1\n1\n");
  check("./spinpark run --stats ./locker reuse-stderr daemon _exit 2>err | cat; cat data", "");
}

TEST_CASE_FIXTURE(workspace, "many processes append whole lines to one file, and keep it closed") {
  check(R"(echo earlier >log; mkdir away
           ./spinpark run --stats-file log sh -c \
             'cd away; for i in `seq 40`; do ../locker & done; wait'
           head -n 1 log; grep -Ec '^spinpark: policy=adaptive( [a-z_]+=[0-9]+){10} program=locker$' log)",
        "earlier\n40\n");
  check(
      R"(ls /proc/self/fd >plain; ./spinpark run --stats-file log ls /proc/self/fd | diff - plain)",
      "");
}

TEST_CASE_FIXTURE(workspace, "the file is found after a change of folder and of environment") {
  check(R"(SPINPARK_STATS_FILE=log LD_PRELOAD=$ours ./locker retitle wait daemon | cat
           cut -d: -f1 log; grep -o 'cond_waits=[0-9]*' log)",
        "spinpark started\nspinpark forked\nspinpark\ncond_waits=0\n");
  check(R"(export SPINPARK_STATS_FILE=other LD_PRELOAD=$ours; SPINPARK_STATS=0 ./locker
           test ! -e other; SPINPARK_STATS=1 ./locker; unset LD_PRELOAD; wc -l <other)",
        "1\n");
}

TEST_CASE_FIXTURE(workspace, "a file that cannot be written is named, and no line is lost") {
  prepare("mkfifo pipe");
  for (const auto& [file, cause] : {std::pair{"missing/log", "No such file"},
                                    {"lib", "Is a directory"},
                                    {"pipe", "No such device"},
                                    {"/dev/full", "No space left"},
                                    {"$(printf %5000s | tr ' ' x)", "File name too long"}}) {
    check(std::string("SPINPARK_STATS=1 LD_PRELOAD=$ours SPINPARK_STATS_FILE=") + file +
              " ./locker 2>err; grep -c cond_waits err; cat err >&2",
          "1\n", cause);
  }
  check("./spinpark run --stats-file missing/log echo ran", "", "cannot append to missing/log",
        125);
}

TEST_CASE_FIXTURE(workspace, "a set-uid program writes no file of its caller's choice" *
                                 doctest::skip(!is_root)) {
  check(R"(gcc "$SOURCE" -o privileged -Wl,--no-as-needed "$ours"  -Wl,-rpath,$PWD/lib
           SPINPARK_STATS_FILE=own ./privileged; chmod 4755 privileged
           SPINPARK_STATS_FILE=chosen $nobody ./privileged; test -s own -a ! -e chosen)",
        "");
}

TEST_CASE_FIXTURE(workspace,
                  "status gives the policy and the counts, with no statistics asked for") {
  check(
      R"(start ./spinpark run --policy fair ./locker wait retitle stay; ./spinpark status $pid >out
           head -n 1 out | sed s/$pid/N/; test "`field preload <out`" -ef $ours
           for name in release policy cond_waits contended forwarded; do field $name <out; done)",
      "process N (locker)\n" SPINPARK_VERSION "\nfair\n15\n0\n");
  check("start ./spinpark run ./locker wait daemon stay; ./spinpark status $pid | field cond_waits",
        "0\n");
  check("start ./spinpark run ./locker stay-without-main; ./spinpark status 0$pid | field policy",
        "adaptive\n");
}

TEST_CASE_FIXTURE(workspace, "status finds a library that was stripped, renamed and removed") {
  check(R"(strip $ours -o 'other.so'; start env LD_PRELOAD=./other.so ./locker stay; rm other.so
           ./spinpark status $pid | field policy)",
        "adaptive\n");
}

TEST_CASE_FIXTURE(workspace, "status says that the preload stepped aside, and why") {
  check(
      R"(start env LD_PRELOAD="$ours:$OTHER_LIBC" ./locker stay; ./spinpark status $pid | field policy)",
      "glibc (stepped aside because of unknown-libc)\n", "", 1);
}

TEST_CASE_FIXTURE(workspace, "status says why a process lacks the preload") {
  const std::string ask = "; ./spinpark status $pid >&2";
  check("start ./locker stay" + ask, "", "not loaded: LD_PRELOAD does not name it", 1);
  check("start env LD_PRELOAD=/missing/libspinpark-preload.so ./locker stay" + ask, "",
        "the loader skipped it: /missing/libspinpark-preload.so does not exist", 1);
  check(R"(gcc -static "$SOURCE" -o static; start env LD_PRELOAD=$ours ./static stay)" + ask, "",
        "not loaded: it is statically linked", 1);

  // What systemd's NoExecPaths= does. Not every machine permits a mount namespace.
  prepare(R"(script confined 'mount --bind lib lib && mount -o remount,bind,noexec lib &&' \
                 'LD_PRELOAD=$PWD/lib/libspinpark-preload.so exec ./locker "$@" 2>/dev/null')");
  if (shell("unshare -m sh confined").status != 0) return;
  check("start unshare -m sh confined stay" + ask, "", "add it to ExecPaths=", 1);
  check("start unshare -m sh confined retitle stay" + ask, "", "add it to ExecPaths=", 1);
}

TEST_CASE_FIXTURE(workspace, "status does not misread another release") {
  const std::string ask = "; start env LD_PRELOAD=$ours ./locker stay; ./spinpark status $pid >out";
  // The note's type is its third word.
  check(R"(objcopy --dump-section .note.spinpark=note $ours copy
           printf '\002' | dd of=note bs=1 seek=8 conv=notrunc status=none
           objcopy --update-section .note.spinpark=note $ours)" +
            ask,
        "", "has another release of the preload", 125);
  check("echo 'int f(void) { return 0; }' | gcc -shared -fPIC -xc - -o $ours" + ask, "",
        "has an earlier release of the preload", 125);
}

TEST_CASE_FIXTURE(workspace, "status names what keeps it from telling") {
  for (const std::string bad : {"x", "0", "''", "1.5", "0x10", "99999999999"}) {
    check("./spinpark status " + bad, "", "not a process id", 2);
  }
  check("./spinpark status", "", "PID is required", 2);
  check("./spinpark status 999999999", "", "there is no process 999999999", 125);
  // Its parent never waits, so it stays a zombie.
  check(R"(start sh -c './locker stay & exec sleep 60'; read -r _ _ _ parent _ </proc/$pid/stat
           trap "kill $parent" EXIT; kill $pid
           until grep -q zombie /proc/$pid/status; do sleep 0.01; done; ./spinpark status $pid)",
        "", "has ended", 125);
  if (!is_root) return;
  check("start ./spinpark run ./locker stay; $nobody ./spinpark status $pid", "",
        "try again as root", 125);
}
