// spinpark compare: its statistics on given timings, and how it runs a program.
#include <random>

#include "cli/ratio.hpp"
#include "cli/verdict.hpp"
#include "scratch.hpp"

namespace {

using spinpark::cli::contestant;

// Twelve rounds on a machine that drifts to half its speed, with 3% of noise on each run.
std::string judge_ratios(double adaptive, double fair, double park, unsigned seed = 1) {
  std::mt19937 random(seed);
  std::lognormal_distribution<double> noise(0, 0.03);
  std::vector<contestant> contestants{{"glibc"}, {"adaptive"}, {"fair"}, {"park"}};
  const std::array ratios{1.0, adaptive, fair, park};
  for (int round = 0; round < 12; ++round) {
    for (std::size_t turn = 0; turn < ratios.size(); ++turn) {
      contestants[turn].wall.push_back(1e9 * (1 + round / 11.0) * ratios.at(turn) * noise(random));
      contestants[turn].cpu.push_back(contestants[turn].wall.back());
    }
  }
  return spinpark::cli::judge(contestants);
}

bool has(const std::string& text, const char* part) { return text.find(part) != std::string::npos; }

const std::string verdict = " >out; grep -o '^Verdict: the preload has nothing to do here' out";
const std::string idle = "Verdict: the preload has nothing to do here\n";

struct workspace : test::scratch {
  workspace()
      : scratch({"LD_PRELOAD", "SPINPARK_POLICY", "COMMAND=" SPINPARK_COMMAND, "LOCKER=" LOCKER}) {
    prepare(R"(ln -s "$COMMAND" spinpark; ln -s "$LOCKER" locker)");
  }
};

}  // namespace

TEST_CASE("Student's bounds are those of the tables") {
  using spinpark::cli::student_bound;
  CHECK(student_bound(0.95, 1) == doctest::Approx(12.706).epsilon(1e-4));
  CHECK(student_bound(0.95, 2) == doctest::Approx(4.303).epsilon(1e-4));
  CHECK(student_bound(0.99, 11) == doctest::Approx(3.106).epsilon(2e-4));
  CHECK(student_bound(0.95, 1000) == doctest::Approx(1.962).epsilon(2e-4));
}

TEST_CASE("the verdict follows the intervals") {
  CHECK(has(judge_ratios(0.9, 3, 0.7), "spinpark helps. With --policy park"));
  CHECK(has(judge_ratios(1.2, 3, 1.5), "glibc is faster. Even with --policy adaptive"));
  const std::string mixed = judge_ratios(1, 3, 1.5);
  CHECK(has(mixed, "no measurable difference in time with adaptive."));
  CHECK(has(mixed, "times as much time"));
}

TEST_CASE("with no real difference, at most one comparison in twenty finds any") {
  int false_findings = 0;
  for (unsigned seed = 0; seed < 2000; ++seed) {
    if (!has(judge_ratios(1, 1, 1, seed), "no measurable difference in time.")) ++false_findings;
  }
  CHECK(false_findings <= 110);  // Without the correction for three policies it is about 250.
  CHECK(false_findings >= 50);   // Nor are the intervals needlessly wide.
}

TEST_CASE_FIXTURE(workspace, "each contestant takes each place, and glibc runs with no preload") {
  prepare(R"(script s 'echo ${SPINPARK_POLICY:-glibc} ${LD_PRELOAD:+preloaded} >>log; echo chatter'
             ./spinpark run env -u SPINPARK_POLICY ./spinpark compare --always -r 4 ./s >out)");
  expect("sort log | uniq -c | tr -s ' '",
         " 4 adaptive preloaded\n 4 fair preloaded\n 5 glibc\n 4 park preloaded\n");
  expect("tail -n +2 log | awk '{ print NR % 4, $1 }' | sort -u | wc -l", "16\n");
  expect("grep -c -e '[0-9] to .* to ' -e ^Verdict -e chatter out", "4\n");
}

TEST_CASE("the best of three policies is not credited with its luck") {
  int overstated = 0;
  for (unsigned seed = 0; seed < 400; ++seed) {
    const std::string text = judge_ratios(0.8, 0.8, 0.8, seed);
    const std::string_view lead = "count only on ";
    REQUIRE(has(text, lead.data()));
    if (std::stod(text.substr(text.find(lead) + lead.size())) > 20) ++overstated;
  }
  CHECK(overstated <= 20);
}

TEST_CASE_FIXTURE(workspace,
                  "a program that hardly uses pthread locks is run once, and not timed") {
  expect("./spinpark compare sh -c 'echo >>log'" + verdict + "; wc -l <log", idle + "1\n");
  expect("./spinpark compare ./locker wait" + verdict, idle);
}

TEST_CASE_FIXTURE(workspace, "so is a Rust program, whose locks are its own" *
                                 doctest::test_suite("extended")) {
  prepare(R"(cat >main.rs <<'END'
use std::sync::Mutex;
static COUNT: Mutex<u64> = Mutex::new(0);
fn main() {
    let count = || (0..100_000).for_each(|_| *COUNT.lock().unwrap() += 1);
    std::thread::scope(|scope| (0..4).for_each(|_| drop(scope.spawn(count))));
}
END
rustc main.rs)");
  expect("./spinpark compare -r 4 ./main" + verdict, idle);
}

TEST_CASE_FIXTURE(workspace, "lock calls count in any process, however it ends") {
  for (const std::string program :
       {"./locker lock", "./locker semaphore", "sh -c './locker lock _exit; true'"}) {
    expect("./spinpark compare -r 3 " + program + " | grep -c 'Medians of 3'", "1\n");
  }
  expect("./spinpark compare sh -c 'echo why >&2; exit 3'", "", "on glibc, in the warm-up", 1);
}

TEST_CASE_FIXTURE(workspace, "every run reads the same input") {
  expect(
      "echo text >in; ./spinpark compare --always -r 3 sh -c 'cat >>log' <in >out; grep -c text "
      "log",
      "13\n");
  expect("rm log; echo text | ./spinpark compare --always -r 3 sh -c 'cat >>log' >out; cat log", "",
         "a pipe cannot be replayed");
}

TEST_CASE_FIXTURE(workspace, "a failing run is reported and not averaged") {
  prepare(R"(script s 'echo $SPINPARK_POLICY >>log' \
      '[ $(grep -c fair log) = 2 -a "$SPINPARK_POLICY" = fair ] || exit 0' \
      'printf "bad \033[2J" >&2; kill -ABRT $$')");
  const test::outcome result = shell("ulimit -c 0; ./spinpark compare --always -r 3 ./s");
  INFO(result.out);
  CHECK(result.status == 1);
  CHECK(has(result.out,
            "fair      FAILED: in round 2 the program was killed by SIGABRT\n"
            "    | bad \\x1b[2J\n"));
  CHECK(has(result.out, "The program failed with fair."));
  expect("./spinpark compare --always sh -c 'echo why >&2; exit 3'", "", "status 3\n    | why", 1);
  expect("script t '#!/missing'; ./spinpark compare --always ./t", "", "/missing does not exist",
         127);
  expect("./spinpark compare -r 2 true", "", "--rounds", 2);
}

TEST_CASE_FIXTURE(workspace, "a policy that hangs is stopped") {
  const test::outcome result = shell(
      R"(./spinpark compare --always -r 3 sh -c '[ "$SPINPARK_POLICY" != park ] || sleep 100')");
  CHECK(result.status == 1);
  CHECK(has(result.out, "park      FAILED: in round 1 the program was stopped after"));
}

TEST_CASE_FIXTURE(workspace, "an interruption ends the run and keeps the complete rounds") {
  prepare(
      R"(script s 'echo >>log; [ $(wc -l <log) = 15 ] || exit 0' 'kill -TERM $PPID; sleep 100')");
  const test::outcome result = shell("exec ./spinpark compare --always ./s");
  CHECK(result.signal == SIGTERM);
  CHECK(has(result.err, "interrupted after 3 of 12 rounds"));
  CHECK(has(result.out, "Medians of 3 rounds"));
}

TEST_CASE_FIXTURE(workspace, "a terminal gets a progress bar") {
  expect(
      "TERM=xterm command script -qec './spinpark compare --always -r 3 true' log >out\n"
      "grep -c '####.*13/13' log",
      "1\n");
}
