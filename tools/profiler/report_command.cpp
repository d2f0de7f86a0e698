// spinpark report: a saved or growing profile, in one of the formats, or against another.
#include <unistd.h>
#include <cstdio>

#include "cli/failure.hpp"
#include "cli/printable.hpp"
#include "cli/text.hpp"
#include "commands.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

struct writer {
  const char* name;
  std::string (*write)(const report&);
};

constexpr std::array<writer, 5> writers{{{"text", to_text},
                                         {"json", to_json},
                                         {"folded", to_folded},
                                         {"pprof", to_pprof},
                                         {"html", to_html}}};

std::string converted(const report& profile, const report_options& options) {
  if (options.lists_instances && options.format == "text") return to_text_with_instances(profile);
  return std::ranges::find(writers, options.format, &writer::name)->write(profile);
}

bool fails_on(const report_options& options, const char* finding) {
  return std::ranges::count(options.fail_on, finding) != 0;
}

// Says on stderr why, if so.
bool has_finding(const report& profile, const report_options& options) {
  std::vector<std::string> findings;
  if (fails_on(options, "deadlock") && !profile.deadlocks.empty()) {
    const bool is_sure = std::ranges::any_of(profile.deadlocks, &deadlock::is_certain);
    findings.emplace_back(is_sure ? "a deadlock" : "a probable deadlock");
  }
  if (fails_on(options, "lock-order") && !profile.inversions.empty())
    findings.emplace_back("a lock-order cycle");
  const auto lost = static_cast<double>(profile.time_lost - profile.time_probably_idle);
  const auto limit =
      static_cast<double>(options.most_lost.value_or(std::chrono::nanoseconds::max()).count());
  if (lost > limit)
    findings.push_back(cli::duration_text(lost) + " lost, over the limit of " +
                       cli::duration_text(limit));
  std::fflush(stdout);
  for (const std::string& finding : findings)
    std::fprintf(stderr, "spinpark: failed: %s\n", finding.c_str());
  return !findings.empty();
}

}  // namespace

std::chrono::nanoseconds parse_duration(const std::string& option, const std::string& text) {
  constexpr double longest = 1e18;
  const std::map<std::string, double> units{{"", 1e9},  {"ns", 1},   {"us", 1e3}, {"ms", 1e6},
                                            {"s", 1e9}, {"m", 6e10}, {"h", 36e11}};
  char* rest = nullptr;
  const double number = std::strtod(text.c_str(), &rest);
  const auto unit = units.find(rest);
  if (rest == text.c_str() || unit == units.end() ||
      !(number >= 0 && number * unit->second < longest)) {
    throw cli::failure(cli::exit_status::usage,
                       option + ": '" + cli::printable(text) +
                           "' is not a time, such as 1.5 (seconds), 200ms or 2m");
  }
  return std::chrono::nanoseconds(static_cast<std::int64_t>(number * unit->second));
}

std::vector<std::string> report_formats() {
  std::vector<std::string> names(writers.size());
  std::ranges::transform(writers, names.begin(), &writer::name);
  return names;
}

int print_report(const report_options& options) {
  if (!options.base.empty() && options.format != "text" && options.format != "json") {
    throw cli::failure(cli::exit_status::usage,
                       "--base prints text or json, not " + options.format);
  }
  if (options.format == "pprof" && isatty(STDOUT_FILENO) != 0) {
    throw cli::failure(cli::exit_status::usage, "pprof is a binary format; redirect it to a file");
  }
  const profile_file file(options.path);
  symbolizer names(options.debug_folder.empty() ? "" : cli::real_path(options.debug_folder));
  const report profile = make_report(file, names);
  if (fails_on(options, "lock-order") && !profile.has_lock_order) {
    const bool was_asked = (file.read_header().features & format::feature::lock_order) != 0;
    throw cli::failure(cli::exit_status::failed,
                       cli::printable(options.path) +
                           ": the order of locks cannot be checked, as " +
                           (was_asked ? "no process loaded the recorder"
                                      : "the profile was made without --lock-order"));
  }
  // Text and the page show their warnings to the reader themselves.
  if (!options.base.empty() || (options.format != "text" && options.format != "html")) {
    for (const std::string& warning : profile.warnings) cli::warn(warning);
  }
  std::string output;
  if (options.base.empty()) {
    output = converted(profile, options);
  } else {
    const report base = make_report(profile_file(options.base), names);
    const auto has_label = [](const lock_report& lock) { return !lock.saved_name.empty(); };
    if (std::ranges::none_of(base.locks, has_label)) {
      for (const std::string& warning : base.warnings) cli::warn("in the base: " + warning);
    }
    const comparison changes = compare_reports(base, profile);
    output = options.format == "json" ? to_json(changes) : to_text(changes);
  }
  std::fwrite(output.data(), 1, output.size(), stdout);
  return has_finding(profile, options) ? finding_status : 0;
}

}  // namespace spinpark::profiler
