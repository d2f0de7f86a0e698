// The benchmark runs, reports and fails as documented. Nothing here depends on its speed.
#include <doctest/doctest.h>

#include <fstream>
#include <sstream>

#include "support/process.hpp"
#include "tools/scratch.hpp"
#include "wait_histogram.hpp"

namespace {

using words = std::vector<std::string>;

test::outcome bench_with(words arguments, words environment = {}) {
  arguments.insert(arguments.begin(), BENCH);
  return test::run({.arguments = std::move(arguments),
                    .environment = std::move(environment),
                    .limit = std::chrono::seconds(300)});
}

bool contains(const std::string& text, const std::string& part) {
  return text.find(part) != std::string::npos;
}

// A file in the working directory, removed at the end of the case.
struct scratch_file {
  ~scratch_file() { unlink(path.c_str()); }

  [[nodiscard]] std::string text() const {
    std::ostringstream all;
    all << std::ifstream(path).rdbuf();
    return all.str();
  }

  std::string path = "./bench scratch " + std::to_string(getpid());
};

test::outcome run_preloaded(const std::string& library, const std::string& fault,
                            const std::string& timeout = "100") {
  return bench_with({"-w", "uncontended-unthreaded", "-c", "spinpark-preload", "-r", "1", "-d",
                     "0.1", "--preload", library, "--timeout", timeout},
                    {"FAULT=" + fault});
}

// `suite ARGS` runs the programs briefly. ./bin comes first in PATH, and ./tmp is TMPDIR.
struct program_suite : test::scratch {
  program_suite() : scratch({"BENCH=" BENCH}) {
    prepare(R"sh(mkdir bin tmp
      script bin/suite '#!/bin/sh' 'exec "$BENCH" --programs -r 1 -d 0.004 --timeout 25 "$@"')sh");
  }

  void check(const std::string& script, const std::string& out, const std::string& err = "",
             int status = 0) const {
    expect("export PATH=$PWD/bin:$PATH TMPDIR=$PWD/tmp; set -o pipefail; " + script, out, err,
           status);
    expect("ls -A tmp", "");
  }

  void check_stand_in(const std::string& body, const std::string& cause) const {
    check("script bin/sysbench '#!/bin/sh' '" + body +
              "'; suite -w sysbench-mutex -c glibc | grep -c FAILED",
          "1\n", cause, 1);
  }
};

}  // namespace

TEST_CASE("every contestant finishes every workload" * doctest::timeout(310)) {
  const test::outcome run = bench_with({"--rounds", "1", "--duration", "0.002", "--timeout", "60"});
  INFO(run.out, run.err);
  CHECK(run.status == 0);
  CHECK(run.err.empty());

  std::istringstream listed(bench_with({"--list"}).out);
  int workloads = 0;
  for (std::string title, entrants;
       std::getline(listed, title) && std::getline(listed, entrants);) {
    CHECK(contains(run.out, '\n' + title + '\n'));
    ++workloads;
  }
  CHECK(workloads >= 14);
  for (const char* part :
       {"glibc-adaptive", "nsync", "abseil", "onetbb", "spinpark-linked", "spinpark-preload",
        "spread", "vs glibc", "CPU/op", "wait p99", "wait max", "least share", "at least 20.0x",
        "at most 1.15", "at least 40.0x", "at least 0.85x", " KiB"}) {
    CHECK_MESSAGE(contains(run.out, part), part);
  }
}

TEST_CASE("saved results print as the run did") {
  const scratch_file saved;
  const test::outcome run = bench_with(
      {"-w", "hot-?x", "-c", "glibc,nsync", "-r", "2", "-d", "0.002", "--json", saved.path});
  REQUIRE(run.status == 0);
  CHECK(contains(run.out, "hot-4x"));
  CHECK_FALSE(contains(run.out, "hot-32x"));
  CHECK_FALSE(contains(run.out, "abseil"));
  for (const char* key : {"machine", "cpus", "samples", "summary", "median", "ratio", "met",
                          "operations_per_second", "wait_p99_ns"}) {
    CHECK_MESSAGE(contains(saved.text(), '"' + std::string(key) + "\":"), key);
  }
  CHECK(bench_with({"--from", saved.path}).out == run.out);
}

TEST_CASE("known samples give known medians and verdicts") {
  CHECK(bench_with({"--from", SAVED_RESULTS, "--markdown"}).out ==
        R"(Medians of 3 rounds of 0.5 s; cpus: 2

### row: a\|b

| contestant | ops/s | spread | vs old | wait |
| --- | ---: | ---: | ---: | ---: |
| new | 2.00M | 50% | 2.50x | 1.50 us |

### Targets

| workload | contestant | figure | measured | target | verdict |
| --- | --- | --- | ---: | ---: | ---: |
| row | new | vs old | 2.50x | at least 2.00x | met |
| row | new | wait | 1.50 us | at most 1.00 us | short |
)");
}

TEST_CASE("a sample that goes wrong fails the run, with its cause") {
  const auto check_fails = [](const test::outcome& run, const std::string& cause) {
    INFO(run.out, run.err);
    CHECK(run.status == 1);
    CHECK(contains(run.out, "FAILED"));
    CHECK(contains(run.err, cause));
  };
  check_fails(run_preloaded(FAULTY_LOCKS, "corrupt"), "the protected counter is");
  check_fails(run_preloaded(FAULTY_LOCKS, "crash"), "died of signal 9");
  check_fails(run_preloaded(FAULTY_LOCKS, "hang", "0.5"), "hung");
  check_fails(run_preloaded(SAVED_RESULTS, "none"), "is not in effect");
}

TEST_CASE("a preload's path may have spaces") {
  const scratch_file library;
  std::ofstream(library.path) << std::ifstream(FAULTY_LOCKS).rdbuf();
  CHECK(run_preloaded(library.path, "none").status == 0);
}

TEST_CASE("the caller's own preload does not reach the contestants") {
  CHECK(bench_with({"-w", "uncontended-unthreaded", "-c", "glibc", "-r", "1", "-d", "0.002"},
                   {"LD_PRELOAD=" FAULTY_LOCKS})
            .status == 0);
}

TEST_CASE_FIXTURE(program_suite, "programs and servers run in each condition") {
  check("suite -w pool --condition normal,one-cpu,busy | awk '$6 ~ /x$/ {print $1}'",
        "pool\npool@one-cpu\npool@busy\n");
  check("suite -w 'memcached*,zstd,sort,git-grep,python-*' -c glibc | grep -c ' [mu]\\?s  '",
        "7\n");
}

TEST_CASE_FIXTURE(program_suite, "one-cpu leaves the program one CPU") {
  check(R"sh(script bin/sysbench '#!/bin/sh' "nproc >$PWD/cpus" 'echo total number of events: 8'
             suite -w sysbench-mutex -c glibc --condition one-cpu >/dev/null; cat cpus)sh",
        "1\n");
}

TEST_CASE_FIXTURE(program_suite, "a program that is missing, fails or is wrong fails the run") {
  check("PATH=$PWD/bin suite -w xz -c glibc >/dev/null", "",
        "xz failed with status 127: it is not installed", 1);
  check_stand_in("echo broken >&2; exit 3", "sysbench failed with status 3: broken");
  check_stand_in("echo total number of events: 7",
                 "wrong result: total number of events: 7, not 8");
  check("suite -w pool --preload bin/suite", "", "is not in effect", 2);
}

TEST_CASE_FIXTURE(program_suite, "an interrupted run leaves no files") {
  check(
      R"sh(script bin/sysbench '#!/bin/sh' 'kill $PPID; exec sleep 60'; suite -w sysbench-mutex -c glibc)sh",
      "", "interrupted", 2);
}

TEST_CASE("known samples give known intervals, and the peers that are ahead") {
  const std::string report = bench_with({"--from", SAVED_PROGRAMS, "--markdown"}).out;
  INFO(report);
  CHECK(contains(report,
                 "| 600 ns | 300 ns | 2.00x | 2.00-2.00 | 1.40x met | 3.00x | 3.00-3.00 | - |\n"));
  // 0.9 to the power of 1 + 12.706 and 1 - 12.706, which is Student's t for two rounds.
  CHECK(
      contains(report, "| 0.90x | 0.24-3.43 | 0.97x short? | 1.50x | 1.50-1.50 | 1.10x short |\n"));
  CHECK(contains(report, "| micro | spinpark-preload | abseil | 0.50x | - |\n"));
  CHECK_FALSE(contains(report, "| micro | spinpark-linked"));
}

TEST_CASE("the chart has the chosen rows, with their names as text") {
  const std::string chart = bench_with({"--from", SAVED_PROGRAMS, "--svg"}).out;
  for (const char* part : {">gains&#60;b&#62;<", ">2.00x<", ">loses<", ">0.90x<", "</svg>\n"}) {
    CHECK_MESSAGE(contains(chart, part), part);
  }
  const std::string part = bench_with({"--from", SAVED_PROGRAMS, "--svg", "-w", "loses"}).out;
  CHECK(contains(part, "loses"));
  CHECK_FALSE(contains(part, "gains"));
}

TEST_CASE("bad input is named, and nothing runs") {
  const std::vector<std::pair<words, std::string>> cases{
      {{"--workload", "queue,nonesuch"}, "no workload matches 'nonesuch'"},
      {{"--contestant", "nonesuch"}, "'nonesuch'"},
      {{"--rounds", "0"}, "--rounds"},
      {{"--duration", "nan"}, "--duration"},
      {{"--preload", "/nonesuch.so"}, "no preload library at /nonesuch.so"},
      {{"-c", "glibc", "--json", "/nonesuch/out.json"}, "cannot write /nonesuch/out.json"},
      {{"--from", FAULTY_LOCKS}, "does not hold benchmark results"},
      {{"--from", SAVED_RESULTS, "--rounds", "2"}, "excludes"},
      {{"--from", SAVED_RESULTS, "--svg"}, "nothing to chart"},
      {{"--from", SAVED_RESULTS, "-w", "nonesuch"}, "no workload matches 'nonesuch'"},
      {{"--programs", "--condition", "nonesuch"}, "nonesuch"},
      {{"--condition", "busy"}, "--programs"},
      {{"--nonesuch"}, "--nonesuch"}};
  for (const auto& entry : cases) {
    const test::outcome run = bench_with(entry.first);
    INFO(entry.second, run.err);
    CHECK(run.status == 2);
    CHECK(run.out.empty());
    CHECK(contains(run.err, entry.second));
  }
}

TEST_CASE("percentiles of waits are at most a sixteenth too high") {
  bench::wait_histogram waits;
  bench::wait_histogram rest;
  for (std::uint64_t ns = 1; ns <= 1000; ++ns) (ns % 2 == 0 ? waits : rest).add(ns * ns);
  waits.merge(rest);
  for (const std::uint64_t percent : {1U, 50U, 99U}) {
    const std::uint64_t exact = percent * percent * 100;
    CHECK(waits.percentile(percent) >= exact);
    CHECK(waits.percentile(percent) <= exact + exact / 16);
  }
  CHECK(waits.longest() == 1'000'000);
}
