// The benchmark runs, reports and fails as documented. Nothing here depends on its speed.
#include <doctest/doctest.h>

#include <fstream>
#include <sstream>

#include "support/process.hpp"
#include "wait_histogram.hpp"

namespace {

using words = std::vector<std::string>;

test::outcome bench_with(words arguments, words environment = {}) {
  arguments.insert(arguments.begin(), BENCH);
  return test::run({.arguments = std::move(arguments),
                    .environment = std::move(environment),
                    .limit = std::chrono::seconds(150)});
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

}  // namespace

TEST_CASE("every contestant finishes every workload" * doctest::timeout(160)) {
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
  for (const char* part : {"glibc-adaptive", "nsync", "abseil", "onetbb", "spinpark-linked",
                           "spinpark-preload", "spread", "vs glibc", "CPU/op", "wait p99",
                           "wait max", "least share", "at least 20.0x", "at most 1.15", " KiB"}) {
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
