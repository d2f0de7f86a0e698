#include "verdict.hpp"

#include <algorithm>

#include "ratio.hpp"
#include "text.hpp"

namespace spinpark::cli {
namespace {

constexpr double chance_of_error = 0.05;
constexpr double shortest_telling_run = 50e6;

struct standing {
  std::string name;
  ratio_estimate wall;
  ratio_estimate cpu;
};

double median(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return (values[(values.size() - 1) / 2] + values[values.size() / 2]) / 2;
}

std::string interval_text(const ratio_estimate& ratio) {
  return formatted("%.3f (%.3f to %.3f)", ratio.value, ratio.low, ratio.high);
}

std::string change_text(const ratio_estimate& ratio) {
  if (ratio.value >= 2) return formatted("%.1f times as much", ratio.value);
  const double percent = std::abs(ratio.value - 1) * 100;
  return formatted("%.*f%% %s", percent < 10 ? 1 : 0, percent, ratio.value < 1 ? "less" : "more");
}

std::string table_row(const std::string& name, const std::string& wall,
                      const std::string& wall_ratio, const std::string& cpu,
                      const std::string& cpu_ratio) {
  std::string row = formatted("%-9s %9s  %-25s %9s  %s", name.c_str(), wall.c_str(),
                              wall_ratio.c_str(), cpu.c_str(), cpu_ratio.c_str());
  return row.erase(row.find_last_not_of(' ') + 1) + '\n';
}

std::string verdict(std::vector<standing> policies) {
  if (policies.empty()) return "none, as the program failed under every policy.";
  std::sort(policies.begin(), policies.end(), [](const standing& one, const standing& other) {
    return std::pair(one.wall.high >= 1, one.wall.value) <
           std::pair(other.wall.high >= 1, other.wall.value);
  });
  const standing& best = policies.front();
  if (best.wall.high < 1) {
    return "spinpark helps. With --policy " + best.name + " the program takes " +
           change_text(best.wall) + " time than on glibc" +
           (best.cpu.differs() ? ", and " + change_text(best.cpu) + " CPU." : ".") +
           // The best of several estimates flatters, but the widened interval holds for it too.
           "\nThat is the best of the policies tried, so count only on " +
           change_text({best.wall.high}) + " time.";
  }
  const bool all_lose = std::all_of(policies.begin(), policies.end(),
                                    [](const standing& policy) { return policy.wall.low > 1; });
  if (all_lose) {
    return "glibc is faster. Even with --policy " + best.name + " the program takes " +
           change_text(best.wall) + " time.";
  }
  std::string text = "no measurable difference in time";
  std::vector<std::string> level;
  std::string remarks;
  double lowest = 1;
  for (const standing& policy : policies) {
    if (policy.wall.differs()) {
      remarks += "\n" + policy.name + " takes " + change_text(policy.wall) + " time.";
      continue;
    }
    level.push_back(policy.name);
    lowest = std::min(lowest, policy.wall.low);
    if (policy.cpu.differs()) {
      remarks += "\n" + policy.name + " uses " + change_text(policy.cpu) + " CPU.";
    }
  }
  if (level.size() < policies.size()) text += " with " + joined(level, " or ");
  return text +
         formatted(".\nA gain of up to %.1f%% could be hidden by noise; more --rounds narrow that.",
                   (1 - lowest) * 100) +
         remarks;
}

}  // namespace

std::string judge(const std::vector<contestant>& contestants) {
  const contestant& glibc = contestants.front();
  // Bonferroni's correction: every policy is another chance to see a difference that is not there.
  const double coverage = 1 - chance_of_error / static_cast<double>(contestants.size() - 1);
  std::string text = table_row("", "wall", "ratio to glibc", "CPU", "ratio to glibc");
  std::vector<standing> policies;
  std::vector<std::string> failed;
  for (const contestant& each : contestants) {
    if (!each.failure.empty()) {
      text += formatted("%-9s FAILED: %s\n", each.name.c_str(), each.failure.c_str());
      failed.push_back(each.name);
      continue;
    }
    const bool is_policy = &each != &glibc;
    if (is_policy) {
      policies.push_back({each.name, estimate_ratio(each.wall, glibc.wall, coverage),
                          estimate_ratio(each.cpu, glibc.cpu, coverage)});
    }
    text += table_row(each.name, duration_text(median(each.wall)),
                      is_policy ? interval_text(policies.back().wall) : "",
                      duration_text(median(each.cpu)),
                      is_policy ? interval_text(policies.back().cpu) : "");
  }
  text += formatted(
      "\nMedians of %zu rounds. A ratio below 1 favours spinpark.\nEach column's intervals hold "
      "together with 95%% confidence, which allows for having tried %zu policies.\n",
      glibc.wall.size(), contestants.size() - 1);
  if (median(glibc.wall) < shortest_telling_run) {
    text += "The runs are so short that they mostly time the loading of the library.\n";
  }
  text += "\nVerdict: " + verdict(policies) + '\n';
  if (!failed.empty() && !policies.empty()) {
    text += "The program failed with " + joined(failed, " and ") +
            ". Find out why before relying on any policy.\n";
  }
  return text;
}

std::string judge_idle(const lock_use& use) {
  const std::uint64_t calls = use.threaded_calls + use.unthreaded_calls;
  return "Verdict: the preload has nothing to do here. In a run of " + duration_text(use.run_ns) +
         " it saw " + (calls == 0 ? "no" : "only " + std::to_string(calls)) + " pthread lock call" +
         (calls > 1 ? "s" : "") +
         (calls > 0 && use.threaded_calls == 0 ? ", none with threads" : "") +
         ".\nRust's and Go's locks, for example, do not use pthread's. --always times the program "
         "anyway.\n";
}

}  // namespace spinpark::cli
