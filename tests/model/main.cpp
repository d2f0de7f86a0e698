// Runs the scenarios, each in a process of its own, as many at once as there are CPUs.
#include <sched.h>
#include <sys/wait.h>
#include <unistd.h>
#include <charconv>
#include <cinttypes>
#include <csignal>
#include <cstdio>
#include <cstdlib>
#include <cstring>
#include <ctime>
#include <string>
#include <string_view>
#include <vector>

#include "machine/search.hpp"
#include "machine/simulation.hpp"
#include "scenario.hpp"

namespace model {
namespace {

constexpr const char* usage = R"(usage: model_check [-b MORE] [-r TIMES] [-s SEED] [-x] [WORD...]
Runs the scenarios whose names contain a WORD, or all.
  -b MORE   raise each bound on deviations by MORE, at most 8
  -r TIMES  run TIMES as many random executions
  -s SEED   seed them with SEED, not 1
  -x        stop at the first failure, and print no trace
)";

struct scenario {
  std::string name;
  void (*body)();
  effort how_hard;
};

std::vector<scenario>& all_scenarios() {
  static std::vector<scenario> scenarios;
  return scenarios;
}

struct {
  unsigned extra_bound = 0;
  unsigned random_factor = 1;
  unsigned seed = 1;
  bool stops_at_failure = false;
} options;

const scenario* running = nullptr;

[[noreturn]] void end_process(int status) {
  std::fflush(stdout);
  _exit(status);
}

[[noreturn]] void on_failure(const char* what) {
  const char* wanted = running->how_hard.must_find;
  if (wanted != nullptr && std::strstr(what, wanted) != nullptr) {
    std::printf("ok    %-58s finds: %s\n", running->name.c_str(), wanted);
    end_process(0);
  }
  if (!options.stops_at_failure) print_trace();
  std::printf("FAIL  %s: %s\n", running->name.c_str(), what);
  end_process(1);
}

[[noreturn]] void run_in_this_process(const scenario& chosen) {
  running = &chosen;
  for (const int signal : {SIGSEGV, SIGBUS, SIGABRT}) {
    std::signal(signal, [](int) { on_failure("crash"); });
  }
  const auto body = [&] { chosen.body(); };
  std::string summary;
  if (chosen.how_hard.bound >= 0) {
    const unsigned bound = static_cast<unsigned>(chosen.how_hard.bound) + options.extra_bound;
    exhaustive_search search(bound);
    summary = "bound " + std::to_string(bound) + ": " +
              std::to_string(explore(body, search, on_failure)) + ", ";
  }
  const std::uint64_t executions = std::uint64_t{1000} *
                                   static_cast<unsigned>(chosen.how_hard.random_thousands) *
                                   options.random_factor;
  random_search search(executions, options.seed);
  if (executions > 0) explore(body, search, on_failure);
  if (chosen.how_hard.must_find != nullptr) on_failure("the expected failure was not found");
  std::printf("ok    %-58s %srandom: %" PRIu64 ", %.1f s\n", chosen.name.c_str(), summary.c_str(),
              executions, static_cast<double>(std::clock()) / CLOCKS_PER_SEC);
  end_process(0);
}

bool parse_number(std::string_view text, unsigned& number) {
  const auto [rest, error] = std::from_chars(text.begin(), text.end(), number);
  return error == std::errc() && rest == text.end();
}

bool parse_options(int argc, char** argv) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): there is one thread.
  for (int letter = 0; (letter = getopt(argc, argv, "b:r:s:x")) != -1;) {
    if (letter == 'x') {
      options.stops_at_failure = true;
    } else if (letter == '?' || !parse_number(optarg, letter == 'b'   ? options.extra_bound
                                                      : letter == 'r' ? options.random_factor
                                                                      : options.seed)) {
      return false;
    }
  }
  return options.extra_bound <= 8;
}

int usable_cpus() {
  cpu_set_t cpus;
  return sched_getaffinity(0, sizeof cpus, &cpus) == 0 ? CPU_COUNT(&cpus) : 1;
}

// Returns the number that failed.
int run_all(const std::vector<scenario>& chosen) {
  std::vector<std::pair<pid_t, const scenario*>> children;
  int failures = 0;
  const auto reap_one = [&] {
    int status = 0;
    const pid_t ended = wait(&status);
    failures += status != 0;
    std::erase_if(children, [&](const auto& child) {
      if (child.first == ended && WIFSIGNALED(status)) {
        std::printf("FAIL  %s: signal %d\n", child.second->name.c_str(), WTERMSIG(status));
      }
      return child.first == ended;
    });
  };
  for (const scenario& next : chosen) {
    if (std::ssize(children) == usable_cpus()) reap_one();
    if (failures > 0 && options.stops_at_failure) break;
    std::fflush(stdout);
    const pid_t child = fork();
    if (child == 0) run_in_this_process(next);
    if (child < 0) {
      std::perror("model_check: fork");
      end_process(2);
    }
    children.emplace_back(child, &next);
  }
  while (!children.empty()) reap_one();
  return failures;
}

}  // namespace

bool add_scenario(const char* file, const char* name, void (*body)(), effort how_hard) {
  std::string_view group = file;
  group.remove_prefix(group.rfind('/') + 1);
  all_scenarios().push_back(
      {std::string(group.substr(0, group.find('.'))) + "/" + name, body, how_hard});
  return true;
}

}  // namespace model

int main(int argc, char** argv) {
  using namespace model;
  // Fully buffered, so that two scenarios' traces do not interleave.
  static char buffer[1 << 17];
  std::setvbuf(stdout, buffer, _IOFBF, sizeof buffer);
  if (!parse_options(argc, argv)) {
    std::fputs(usage, stderr);
    return 2;
  }
  std::vector<scenario> chosen = all_scenarios();
  std::erase_if(chosen, [&](const scenario& candidate) {
    return optind < argc && std::none_of(argv + optind, argv + argc, [&](const char* word) {
             return candidate.name.find(word) != std::string::npos;
           });
  });
  if (chosen.empty()) {
    std::fputs("model_check: no scenario has such a name\n", stderr);
    return 2;
  }
  const int failures = run_all(chosen);
  if (!options.stops_at_failure) std::printf("%zu scenarios, %d failed\n", chosen.size(), failures);
  return failures > 0 ? 1 : 0;
}
