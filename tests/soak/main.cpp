// Runs rounds until the time is up, each in a fresh process: the CPUs, the policy and the pool of
// nodes are settled when a process starts.
#include <sched.h>
#include <charconv>
#include <cmath>
#include <iostream>
#include <optional>
#include <random>
#include <sstream>

#include "plan.hpp"
#include "support/process.hpp"

namespace soak {
namespace {

constexpr const char* usage =
    "usage: tools/check soak MINUTES [--seed N | --repeat N]\n"
    "  MINUTES     a number above zero, such as 30 or 0.5; or `each`, for one round a scene\n"
    "  --seed N    begin with round N, not a random one\n"
    "  --repeat N  play only round N, again and again\n"
    "   or: tools/check soak hang SCENE\n"
    "  loses every wake-up in a scene whose waiters sleep, such as fair_mutex, to show the "
    "report\n";

template <class Number>
std::optional<Number> parse(std::string_view text) {
  Number value{};
  const auto [end, error] = std::from_chars(text.begin(), text.end(), value);
  return error == std::errc() && end == text.end() ? std::optional(value) : std::nullopt;
}

// Children inherit it. The seed picks which of the allowed CPUs.
void confine(const cpu_set_t& allowed, const plan& round) {
  std::vector<std::size_t> usable;
  for (std::size_t cpu = 0; cpu < CPU_SETSIZE; ++cpu) {
    if (CPU_ISSET(cpu, &allowed)) usable.push_back(cpu);
  }
  cpu_set_t chosen{};
  for (std::size_t taken = 0; taken < static_cast<std::size_t>(round.cpus); ++taken) {
    CPU_SET(usable[(round.seed + taken) % usable.size()], &chosen);
  }
  sched_setaffinity(0, sizeof chosen, &chosen);
}

test::outcome run_in_child(const plan& round) {
  std::vector<std::string> environment{std::string("SPINPARK_POLICY=") + round.policy};
  if (round.has(trait::preloaded)) environment.emplace_back("LD_PRELOAD=" SOAK_PRELOAD);
  const char* mode = round.faults.loses_wake_ups ? "--hanging-round" : "--round";
  return test::run({.arguments = {SOAK_PROGRAM, mode, std::to_string(round.seed)},
                    .environment = std::move(environment),
                    .limit = std::chrono::minutes(5)});
}

int soak_for(std::chrono::duration<double> length, std::size_t least_rounds, plan round,
             bool repeats) {
  cpu_set_t allowed{};
  sched_getaffinity(0, sizeof allowed, &allowed);
  std::cout << "soak: from seed " << round.seed << std::endl;
  std::array<std::uint64_t, round_figures.size()> sums{};
  std::size_t rounds = 0;
  int most_threads = 0;
  const auto start = std::chrono::steady_clock::now();
  for (; rounds < least_rounds || std::chrono::steady_clock::now() - start < length; ++rounds) {
    if (rounds > 0 && !repeats) round = plan(round.seed + 1);
    confine(allowed, round);
    const test::outcome ended = run_in_child(round);
    if (ended.status != 0) {
      std::cout << ended.err << "soak: FAILED with status " << ended.status << " in "
                << round.description() << "\nsoak: to repeat it: tools/check soak 1 --repeat "
                << round.seed << '\n';
      return 1;
    }
    most_threads = std::max(most_threads, round.actors - round.fibers);
    std::istringstream figures(ended.out);
    for (std::uint64_t& sum : sums) {
      std::uint64_t figure = 0;
      figures >> figure;
      sum += figure;
    }
  }
  std::cout << "soak: passed " << rounds << " rounds with up to " << most_threads << " threads";
  for (std::size_t index = 0; index < sums.size(); ++index) {
    std::cout << ", " << sums[index] << ' ' << round_figures[index];
  }
  std::cout << '\n';
  return 0;
}

int run(const std::vector<std::string_view>& arguments) {
  const std::size_t count = arguments.size();
  const auto seed = count > 1 ? parse<std::uint64_t>(arguments.back()) : std::random_device()();
  if (count == 2 && (arguments[0] == "--round" || arguments[0] == "--hanging-round") && seed) {
    plan round(*seed);
    round.faults.loses_wake_ups = arguments[0] == "--hanging-round";
    play_round(round);
    return 0;
  }
  if (count == 2 && arguments[0] == "hang") {
    const auto round = plan_a_hang(arguments[1], std::random_device()());
    if (round) return soak_for(std::chrono::seconds(20), 1, *round, /*repeats=*/true);
    std::cerr << "soak: no scene whose waiters sleep is named '" << arguments[1] << "'\n";
    return 2;
  }
  const bool plays_each = count > 0 && arguments[0] == "each";
  const double minutes = count > 0 ? parse<double>(arguments[0]).value_or(0) : 0;
  const bool repeats = count == 3 && arguments[1] == "--repeat";
  const bool is_well_formed = count == 1 || repeats || (count == 3 && arguments[1] == "--seed");
  if (!is_well_formed || !seed || !std::isfinite(minutes) || (minutes <= 0 && !plays_each)) {
    std::cerr << usage;
    return 2;
  }
  return soak_for(std::chrono::duration<double>(minutes * 60), plays_each ? scene_count() : 1,
                  plan(*seed), repeats);
}

}  // namespace
}  // namespace soak

int main(int count, char** arguments) { return soak::run({arguments + 1, arguments + count}); }
