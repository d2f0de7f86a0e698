#include "compare.hpp"

#include <fcntl.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <algorithm>
#include <array>
#include <optional>

#include "child.hpp"
#include "descriptor.hpp"
#include "failure.hpp"
#include "lock_use.hpp"
#include "preload.hpp"
#include "printable.hpp"
#include "text.hpp"
#include "verdict.hpp"

namespace spinpark::cli {
namespace {

using namespace std::chrono_literals;
using clock = std::chrono::steady_clock;

constexpr std::array names{"glibc", "adaptive", "fair", "park"};

// A balanced Latin square: in four rounds each contestant runs once in each place, and once
// straight after each of the others.
std::size_t whose_turn(std::size_t round, std::size_t place) {
  constexpr std::array<std::size_t, names.size()> first_round{0, 1, 3, 2};
  return (first_round.at(place) + round) % names.size();
}

// Gives every run the same input, discards its output, and keeps its complaints.
class run_streams {
 public:
  run_streams() {
    if (!nothing_.is_open() || !errors_.is_open()) throw system_failure("cannot make streams");
    struct stat input {};
    if (fstat(STDIN_FILENO, &input) != 0) return;
    if (S_ISREG(input.st_mode)) input_start_ = lseek(STDIN_FILENO, 0, SEEK_CUR);
    if (S_ISFIFO(input.st_mode)) {
      warn("a pipe cannot be replayed, so each run gets empty input; redirect a file with <");
    }
  }

  // Called in the child.
  void attach() const {
    if (input_start_ < 0 || lseek(STDIN_FILENO, input_start_, SEEK_SET) < 0) {
      dup2(nothing_.get(), STDIN_FILENO);
    }
    dup2(nothing_.get(), STDOUT_FILENO);
    if (ftruncate(errors_.get(), 0) == 0) lseek(errors_.get(), 0, SEEK_SET);
    dup2(errors_.get(), STDERR_FILENO);
  }

  // The end of the last run's stderr, as indented lines that each start with a newline.
  [[nodiscard]] std::string last_errors() const {
    constexpr std::size_t most_lines = 8;
    std::array<char, 2048> tail{};
    const off_t start = std::max<off_t>(lseek(errors_.get(), 0, SEEK_END) - std::ssize(tail), 0);
    const ssize_t size =
        std::max<ssize_t>(pread(errors_.get(), tail.data(), tail.size(), start), 0);
    const auto lines = words_of({tail.data(), static_cast<std::size_t>(size)}, "\n");
    std::string text;
    for (auto at = lines.size() - std::min(lines.size(), most_lines); at < lines.size(); ++at) {
      text += "\n    | " + printable(lines[at]);
    }
    return text;
  }

 private:
  descriptor nothing_{open("/dev/null", O_RDWR | O_CLOEXEC)};
  descriptor errors_{memfd_create("stderr", MFD_CLOEXEC)};
  off_t input_start_ = -1;
};

class progress_bar {
 public:
  ~progress_bar() {
    if (is_shown_) std::fputs("\r\033[K", stderr);
  }

  void show(std::size_t done, std::size_t total, const std::string& running) const {
    if (!is_shown_) return;
    constexpr std::size_t width = 24;
    std::string line = '[' + std::string(width * done / total, '#');
    line.resize(width + 1, '.');
    line += formatted("] %zu/%zu %-8s", done + 1, total, running.c_str());
    if (done > 0) {
      const auto left = (clock::now() - start_) / done * (total - done);
      line += formatted(" %lld s left", static_cast<long long>(left / 1s) + 1);
    }
    std::fprintf(stderr, "\r%s\033[K", line.c_str());
  }

 private:
  bool is_shown_ = isatty(STDERR_FILENO) != 0 && variable("TERM") != "dumb";
  clock::time_point start_ = clock::now();
};

struct timing {
  clock::duration wall{};
  clock::duration cpu{};
  std::string failure{};
  bool was_suspended = false;
};

class comparison {
 public:
  explicit comparison(const command_line& program) {
    for (const char* name : names) {
      contestants_.push_back({name});
      plans_.push_back(plan_launch(program, {{"SPINPARK_POLICY", name}}));
    }
    warn(plans_.front().warning);
    plans_.front().environment.clear();
    if (const std::string preloads = variable("LD_PRELOAD"); !preloads.empty()) {
      plans_.front().environment["LD_PRELOAD"] = without_preload(preloads);
    }
  }

  // Stops early at a signal, and then keeps the rounds that are complete.
  void run(std::size_t rounds, bool always_times) {
    const progress_bar progress;
    const std::size_t total = 1 + rounds * names.size();
    progress.show(0, total, "warm-up");
    // The warm-up fills the page cache, and is not counted.
    if (always_times || !take_census()) take_turn(0, "the warm-up");
    if (idle_use_) return;
    keep_rounds(0);
    for (std::size_t round = 0; round < rounds && interruption_ == 0; ++round) {
      for (std::size_t place = 0; place < names.size() && interruption_ == 0; ++place) {
        const std::size_t turn = whose_turn(round, place);
        progress.show(1 + round * names.size() + place, total, names.at(turn));
        take_turn(turn, "round " + std::to_string(round + 1));
      }
      if (interruption_ != 0) keep_rounds(round);
    }
  }

  [[nodiscard]] const std::vector<contestant>& contestants() const { return contestants_; }
  [[nodiscard]] int interruption() const { return interruption_; }
  // Set if the program hardly used the locks, and so was not timed.
  [[nodiscard]] const std::optional<lock_use>& idle_use() const { return idle_use_; }

 private:
  // A run on glibc's locks in which the preload only counts the calls. False if it told nothing.
  bool take_census() {
    const lock_census calls;
    if (!calls.is_open()) return false;
    launch_plan plan = plans_.back();
    plan.environment.erase("SPINPARK_POLICY");
    plan.environment[census::variable] = calls.id();
    const timing run = time_run(plan, clock::duration::max());
    if (interruption_ != 0) return true;
    if (!run.failure.empty() || run.was_suspended) return false;
    slowest_on_glibc_ = run.wall;
    const lock_use use = calls.result(static_cast<double>(run.wall / 1ns));
    if (use.is_negligible()) idle_use_ = use;
    return true;
  }

  void keep_rounds(std::size_t rounds) {
    for (contestant& each : contestants_) {
      each.wall.resize(rounds);
      each.cpu.resize(rounds);
    }
  }

  void take_turn(std::size_t turn, const std::string& occasion) {
    contestant& entrant = contestants_[turn];
    if (!entrant.failure.empty()) return;
    // A policy under which the program hangs or crawls must not hold up the answer.
    const auto limit = turn == 0 ? clock::duration::max() : 20 * slowest_on_glibc_ + 5s;
    timing run = time_run(plans_[turn], limit);
    while (run.was_suspended && interruption_ == 0) run = time_run(plans_[turn], limit);
    if (interruption_ != 0) return;
    if (!run.failure.empty()) {
      entrant.failure = "in " + occasion + " the program " + run.failure + streams_.last_errors();
      if (turn != 0) return;
      throw failure(exit_status::failed, "nothing to compare with: on glibc, " + entrant.failure);
    }
    if (turn == 0) slowest_on_glibc_ = std::max(slowest_on_glibc_, run.wall);
    entrant.wall.push_back(static_cast<double>(run.wall / 1ns));
    entrant.cpu.push_back(static_cast<double>(std::max<clock::duration>(run.cpu, 1us) / 1ns));
  }

  timing time_run(const launch_plan& plan, clock::duration limit) {
    const clock::time_point start = clock::now();
    const pid_t child = start_child(plan, signals_, [&] {
      setsid();  // So that one signal reaches all its processes, and none waits for the terminal.
      prctl(PR_SET_PDEATHSIG, SIGKILL);
      streams_.attach();
    });
    timing run;
    int status = 0;
    rusage usage{};
    do {
      const int signal = signals_.next(1s).si_signo;
      if (signal == SIGCONT) {
        run.was_suspended = true;
      } else if (signal != 0 && signal != SIGCHLD) {
        kill(-child, interruption_ == 0 ? signal : SIGKILL);
        interruption_ = signal;
      } else if (clock::now() - start > limit && run.failure.empty()) {
        kill(-child, SIGKILL);
        run.failure = "was stopped after " + duration_text(static_cast<double>(limit / 1ns)) +
                      ", over 20 times its longest run on glibc";
      }
    } while (wait4(child, &status, WNOHANG, &usage) == 0);
    run.wall = clock::now() - start;
    for (const timeval& part : {usage.ru_utime, usage.ru_stime}) {
      run.cpu += part.tv_sec * 1s + part.tv_usec * 1us;
    }
    // After Ctrl-Z, the child's SIGCHLD may have come out of the queue before our SIGCONT.
    sigset_t pending{};
    sigpending(&pending);
    if (sigismember(&pending, SIGCONT) == 1) run.was_suspended = true;
    if (status != 0 && run.failure.empty()) run.failure = describe_ending(status);
    return run;
  }

  std::vector<contestant> contestants_;
  std::vector<launch_plan> plans_;
  run_streams streams_;
  signal_queue signals_{SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGCONT};
  clock::duration slowest_on_glibc_{};
  int interruption_ = 0;
  std::optional<lock_use> idle_use_;
};

}  // namespace

int compare(const command_line& program, std::size_t rounds, bool always_times) {
  comparison trial(program);
  trial.run(rounds, always_times);
  if (const std::optional<lock_use>& use = trial.idle_use()) {
    std::fputs(judge_idle(*use).c_str(), stdout);
    return 0;
  }
  const std::vector<contestant>& results = trial.contestants();
  const std::size_t complete = results.front().wall.size();
  if (trial.interruption() != 0) {
    std::fprintf(stderr, "spinpark: interrupted after %zu of %zu rounds%s\n", complete, rounds,
                 complete < fewest_rounds ? ", too few to compare" : "");
  }
  if (complete >= fewest_rounds) std::fputs(judge(results).c_str(), stdout);
  if (trial.interruption() != 0) die_of(trial.interruption());
  const bool all_ran = std::all_of(results.begin(), results.end(),
                                   [](const contestant& each) { return each.failure.empty(); });
  return all_ran ? 0 : static_cast<int>(exit_status::failed);
}

}  // namespace spinpark::cli
