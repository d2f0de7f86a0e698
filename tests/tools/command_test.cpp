// The spinpark command, as typed into a shell.
#include "scratch.hpp"

namespace {

// Holds a copy of the command and the library, and ./probe, all of which any user may run.
struct workspace : test::scratch {
  workspace()
      : scratch({"LD_PRELOAD", "SPINPARK_POLICY", "SPINPARK_STATS", "ASAN_OPTIONS", "DESTDIR",
                 "LC_ALL=C", "COMMAND=" SPINPARK_COMMAND, "LIBRARY=" SPINPARK_LIBRARY,
                 "PROBE=" PROBE, "SOURCE=" PROBE_SOURCE, "BUILD=" BUILD_FOLDER,
                 "CMAKE=" CMAKE_COMMAND}) {
    prepare(R"(mkdir bin lib; cp "$COMMAND" bin; cp "$LIBRARY" lib; cp "$PROBE" probe
               ln -s bin/spinpark .; chmod -R a+rX .)");
  }
};

}  // namespace

TEST_CASE_FIXTURE(workspace, "help and version go to stdout") {
  expect("./spinpark --version", "spinpark " SPINPARK_VERSION "\n");
  expect("./spinpark --help >out; grep -c '^  run ' out", "1\n");
  expect("./spinpark run --help >out; grep -c -e --policy -e --stats -e PROGRAM out", "4\n");
}

TEST_CASE_FIXTURE(workspace, "a usage error names its cause and runs nothing") {
  expect("./spinpark", "", "Usage", 2);
  expect("./spinpark walk ./probe", "", "walk", 2);
  expect("./spinpark run", "", "needs a program", 2);
  expect("./spinpark run --stats --", "", "needs a program", 2);
  expect("./spinpark run --policy", "", "--policy", 2);
  expect("./spinpark run --policy quick ./probe", "", "quick not in {adaptive,fair,park}", 2);
  expect("./spinpark run --policy '' ./probe", "", "--policy", 2);
  expect("./spinpark run --fast ./probe", "", "--fast", 2);
}

TEST_CASE_FIXTURE(workspace, "the program gets its arguments untouched, with or without --") {
  const std::string words = "./probe --help --stats -- '' 'a b' ++ '[a,b]' run --policy";
  const std::string printed = "preloaded[--help][--stats][--][][a b][++][[a,b]][run][--policy]";
  expect("./spinpark run -- " + words, printed);
  expect("./spinpark run " + words, printed);
  expect("./spinpark run --policy fair " + words, printed);
  expect("cp probe ./-x; PATH=. ./spinpark run -- -x", "preloaded");
  expect("./spinpark run sh -c 'echo $0'", "sh\n");
}

TEST_CASE_FIXTURE(workspace, "options become the library's variables") {
  const std::string show = " printenv SPINPARK_POLICY";
  expect("./spinpark run --policy FaIr" + show, "fair\n");
  expect("SPINPARK_POLICY=fair ./spinpark run --policy=PARK" + show, "park\n");
  expect("SPINPARK_POLICY=fair ./spinpark run" + show, "fair\n");
  expect("./spinpark run --stats ./probe 2>err; grep -c '^spinpark: ' err", "preloaded1\n");
  expect("env >plain; ./spinpark run env | grep -vxFf plain | grep -v ^_= | cut -d= -f1",
         "LD_PRELOAD\n");
}

TEST_CASE_FIXTURE(workspace, "the program takes over the process") {
  expect("echo text | ./spinpark run sh -c 'cat; exit 42'", "text\n", "", 42);
  CHECK(shell("exec ./spinpark run sh -c 'kill -TERM $$'").signal == SIGTERM);
  expect("exec ./spinpark run sh -c 'test $$ = $0' $$", "");
  expect("ls /proc/self/fd >plain; ./spinpark run ls /proc/self/fd | diff - plain", "");
}

TEST_CASE_FIXTURE(workspace, "LD_PRELOAD keeps its entries and names the library once") {
  const std::string show = R"( printenv LD_PRELOAD | sed "s|$(pwd -P)|.|")";
  expect("LD_PRELOAD= ./spinpark run" + show, "./lib/libspinpark-preload.so\n");
  expect("LD_PRELOAD='libm.so.6 libdl.so.2' ./spinpark run" + show,
         "libm.so.6:libdl.so.2:./lib/libspinpark-preload.so\n");
  expect("./spinpark run ./spinpark run" + show, "./lib/libspinpark-preload.so\n");
  expect("cp -r lib old; LD_PRELOAD=old/libspinpark-preload.so:libm.so.6 ./spinpark run" + show,
         "./lib/libspinpark-preload.so:libm.so.6\n");
}

TEST_CASE_FIXTURE(workspace, "PATH is searched as a shell searches it") {
  prepare("mkdir -p folder/probe text; touch text/probe");
  expect("PATH=missing:folder:text:. ./spinpark run probe", "preloaded");
  expect("PATH=missing: ./spinpark run probe", "preloaded");
  expect("PATH=text ./spinpark run probe", "", "text/probe: Permission denied", 126);
  expect("PATH=folder ./spinpark run probe", "", "probe: command not found", 127);
  expect("env -i ./spinpark run echo found", "found\n");
}

TEST_CASE_FIXTURE(workspace, "a program that cannot start gives 126 or 127") {
  expect("./spinpark run ''", "", "command not found", 127);
  expect("./spinpark run ./missing", "", "./missing: No such file", 127);
  expect("./spinpark run ./lib", "", "./lib: Is a directory", 126);
  expect("mkfifo -m 777 pipe; ./spinpark run ./pipe", "", "Permission denied", 126);
  expect("script s '#!./pipe'; ./spinpark run ./s", "", "Permission denied", 126);
  expect("script s '#!/missing'; ./spinpark run ./s", "", "/missing does not exist", 127);
  expect("script s $'#!/bin/sh\\r'; ./spinpark run ./s", "", "carriage return", 127);
  expect("script s '#!./s'; ./spinpark run ./s", "", "Too many levels", 126);
  expect("head -c 100 probe >s; ./spinpark run ./s", "", "Exec format error", 126);
  expect("head -c 100 /dev/zero >s; ./spinpark run ./s", "", "Exec format error", 126);
}

TEST_CASE_FIXTURE(workspace, "scripts run under the preload") {
  expect("script s '#! ./probe -x'; ./spinpark run ./s a", "preloaded[-x][./s][a]");
  expect("script s '#!/usr/bin/env ./probe'; ./spinpark run ./s", "preloaded[./s]");
  expect(R"(script s './probe "$@"'; ./spinpark run ./s 'a b')", "preloaded[a b]");
  expect("script s '#!/usr/bin/env -S -i ./probe'; ./spinpark run ./s", "plain[./s]",
         "is told to remove LD_PRELOAD");
}

TEST_CASE_FIXTURE(workspace, "a static program is reported and still runs") {
  prepare(R"(gcc -static "$SOURCE" -o static; gcc -static-pie -fPIE "$SOURCE" -o pie)");
  expect("./spinpark run ./static", "plain", "./static is statically linked");
  expect("./spinpark run ./pie", "plain", "./pie is statically linked");
  expect("./spinpark run env -u A B=1 ./static", "plain", "statically linked");
  expect("script s '#!./static'; ./spinpark run ./s", "plain[./s]", "./static, which runs ./s, is");
  expect("script s '#!/usr/bin/env -S A=1 static'; PATH=. ./spinpark run ./s", "plain[./s]",
         "statically linked");
}

TEST_CASE_FIXTURE(workspace, "the dynamic loader is not taken for a static program") {
  expect("./spinpark run $(ldd probe | grep -o '/[^ ]*ld-linux[^ ]*' | head -n 1) ./probe",
         "preloaded");
}

TEST_CASE_FIXTURE(workspace, "a musl program is reported and not given the library") {
  expect(R"(musl-gcc "$SOURCE" -o musl; ./spinpark run ./musl)", "plain", "uses musl");
}

TEST_CASE_FIXTURE(workspace, "another architecture is reported") {
  // Writes one byte of the ELF header: the class is at 4, and the machine at 18.
  const std::string patch =
      "patch() { printf $2 | dd of=probe bs=1 seek=$1 conv=notrunc status=none; }; ";
  expect(patch + R"(patch 18 '\001'; ./spinpark run ./probe)", "", "another architecture", 126);
  expect(patch + R"(patch 4 '\001'; ./spinpark run ./probe)", "", "32-bit", 126);
}

TEST_CASE_FIXTURE(workspace, "sanitized programs run") {
  prepare(R"(gcc -fsanitize=address "$SOURCE" -o asan; gcc -fsanitize=thread "$SOURCE" -o tsan)");
  expect("./spinpark run ./asan", "preloaded");
  expect("ASAN_OPTIONS=help=1 ./spinpark run ./asan", "preloaded", "Available flags");
  CHECK(shell("./spinpark run ./tsan").err.find("will step aside") != std::string::npos);
}

TEST_CASE_FIXTURE(workspace, "set-id bits that change nothing are not reported") {
  expect("chmod ug+s probe; ./spinpark run ./probe", "preloaded");
}

TEST_CASE_FIXTURE(workspace, "a warning is given exactly when privileges keep the preload out") {
  // Only root can become another user; for anyone else the first check is the whole case.
  const bool is_root = geteuid() == 0;
  const std::string user = is_root ? "setpriv --reuid=65534 --regid=65534 --clear-groups " : "";
  expect("chmod 111 probe; " + user + "./spinpark run ./probe", "preloaded", "is not readable");
  if (!is_root) return;

  for (const char* change : {"chmod u+s", "chmod g+s", "chmod 2745", "setcap cap_net_raw+ep",
                             "setcap cap_net_raw+p", "setcap cap_net_raw+i"}) {
    prepare(R"(rm probe; install "$PROBE" probe; PATH=$PATH:/sbin; )" +
            (change + std::string(" probe")));
    for (const std::string& caller : {std::string(), user, user + "--no-new-privs "}) {
      const test::outcome result = shell(caller + "./spinpark run ./probe");
      INFO(change, " run by ", caller, "\n", result.err);
      const bool warned = result.err.find("cannot take effect") != std::string::npos;
      CHECK(result.out == (warned ? "plain" : "preloaded"));
    }
  }
}

TEST_CASE_FIXTURE(workspace, "the command works from the build tree and from a moved install") {
  expect(R"(XDG_CACHE_HOME=$PWD "$COMMAND" run ./probe)", "preloaded");
  prepare(R"("$CMAKE" --install "$BUILD" --prefix first; mv first moved; rm -r lib)");
  expect("test -f moved/include/spinpark/spinpark.hpp", "");
  expect("ln -s moved/bin/spinpark link; ./link run ./probe", "preloaded");
  expect("./link run printenv LD_PRELOAD | grep -c /moved/", "1\n");
  expect("./spinpark run ./probe", "", "cannot find libspinpark-preload.so", 125);
}

TEST_CASE_FIXTURE(workspace, "an install path that LD_PRELOAD cannot spell still works") {
  for (const std::string folder : {"'a b'", "'a:b'", "'$LIB'"}) {
    const std::string command =
        "XDG_CACHE_HOME=$PWD/cache " + folder + R"(/bin/spinpark run sh -c 'cd /; $0' $PWD/probe)";
    prepare("to=" + folder + R"(; mkdir -p cache "$to"; cp -r bin lib "$to")");
    expect(command, "preloaded");
    expect(command, "preloaded");  // Finds the link that the first run made.
  }
}
