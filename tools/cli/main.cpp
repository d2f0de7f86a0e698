// The spinpark command's arguments. CLI11 is slow to compile, so only this file includes it.
#include <fcntl.h>
#include <CLI/CLI.hpp>
#include <cstdio>
#include <filesystem>

#include "compare.hpp"
#include "descriptor.hpp"
#include "failure.hpp"
#include "launch.hpp"
#include "printable.hpp"
#include "profiler/commands.hpp"
#include "status.hpp"
#include "verdict.hpp"

namespace spinpark::cli {
namespace {

// Marks the subcommands whose options are followed by another program's command line.
constexpr const char* launching_group = "Commands that start a program";
constexpr const char* reading_group = "Commands that read a profile";

class help_format : public CLI::Formatter {
 public:
  std::string make_usage(const CLI::App* app, std::string name) const override {
    if (app->get_group() != launching_group) return Formatter::make_usage(app, std::move(name));
    return "Usage: " + name + " [OPTIONS] [--] PROGRAM [ARGS...]\n";
  }
};

bool takes_next_word(const CLI::App& subcommand, const std::string& word) {
  const CLI::Option* option = subcommand.get_option_no_throw(word);
  return option != nullptr && option->get_items_expected_min() > 0;
}

// Moves the program's command line out of `words`, so that CLI11 never sees it: it gives a meaning
// to words such as `++` and `[a,b]` wherever they stand.
command_line take_program(const CLI::App& app, command_line& words) {
  const auto named = app.get_subcommands([&](const CLI::App* each) {
    return !words.empty() && each->check_name(words[0]) && each->get_group() == launching_group;
  });
  if (named.empty()) return {};

  auto word = words.begin() + 1;
  while (word != words.end() && word->starts_with('-') && *word != "--") {
    word += takes_next_word(*named.front(), *word) && word + 1 != words.end() ? 2 : 1;
  }
  command_line program(word != words.end() && *word == "--" ? word + 1 : word, words.end());
  words.erase(word, words.end());
  return program;
}

// An option that becomes one of the library's variables leaves it alone if it is not given.
void add_policy(CLI::App& subcommand, environment_changes& settings) {
  subcommand
      .add_option_function<std::string>(
          "--policy", [&](const std::string& policy) { settings["SPINPARK_POLICY"] = policy; },
          "adaptive (default), fair (first come, first served) or park (never spin)")
      ->transform(CLI::IsMember({"adaptive", "fair", "park"}, CLI::ignore_case).description(""))
      ->multi_option_policy(CLI::MultiOptionPolicy::TakeLast)
      ->type_name("POLICY");
}

// Absolute, for children that start in other folders. A pipe need not have a reader yet.
std::string appendable_path(const std::string& file) {
  const descriptor opened(
      open(file.c_str(), O_WRONLY | O_APPEND | O_CREAT | O_NONBLOCK | O_NOCTTY | O_CLOEXEC, 0666));
  if (!opened.is_open() && errno != ENXIO) throw system_failure("cannot append to " + file);
  return std::filesystem::absolute(file);
}

[[noreturn]] void run(command_line program, environment_changes settings) {
  launch_plan plan = plan_launch(std::move(program), std::move(settings));
  warn(plan.warning);
  execute(std::move(plan));
}

// What the arguments say, and the status that the chosen subcommand returns.
struct invocation {
  command_line program;
  environment_changes settings;
  std::size_t rounds = 12;
  bool always_times = false;
  pid_t process = 0;
  std::size_t updates = 0;
  std::string file = profiler::default_profile;
  profiler::profile_options profiling;
  profiler::report_options reporting;
  int status = 0;
};

// CLI11 would read a leading zero as octal.
std::string decimal_pid(const std::string& text) {
  std::string digits = text.substr(std::min(text.find_first_not_of('0'), text.size()));
  if (digits.empty() || digits.size() > 9 ||
      digits.find_first_not_of("0123456789") != std::string::npos) {
    throw CLI::ValidationError('"' + printable(text) + "\" is not a process id");
  }
  return digits;
}

CLI::Option& add_time(CLI::App& subcommand, const std::string& name,
                      std::optional<std::chrono::nanoseconds>& time, const char* purpose) {
  return *subcommand
              .add_option_function<std::string>(
                  name,
                  [&time, name](const std::string& text) {
                    time = profiler::parse_duration(name, text);
                  },
                  purpose)
              ->type_name("TIME");
}

void add_profile(CLI::App& app, invocation& given) {
  profiler::profile_options& options = given.profiling;
  CLI::App& profile =
      *app.add_subcommand("profile", "Show what a program waits for, and any deadlock");
  profile.group(launching_group)->callback([&given, &options] {
    if (given.program.empty() == (options.pid == 0)) {
      throw failure(
          exit_status::usage,
          "profile needs a program or --pid, and not both; see 'spinpark profile --help'");
    }
    given.status = options.pid != 0 ? profiler::attach(options)
                                    : profiler::profile(given.program, given.settings, options);
  });
  profile.add_option("-o,--output", options.path, "Where to record (default " + options.path + ')')
      ->type_name("FILE");
  add_policy(profile, given.settings);
  profile.add_flag("--lock-order", options.records_lock_order,
                   "Find cycles in the order in which locks are taken");
  profile.add_flag("--kill-on-deadlock", options.kills_deadlocked,
                   "End a deadlocked program, and exit with status 3");
  profile.add_flag("--kill-on-probable-deadlock", options.kills_probably_deadlocked,
                   "The same, even if it is not certain, as in Rust or Python");
  CLI::Option* pid =
      profile.add_option("-p,--pid", options.pid, "Sample a running process, in place of PROGRAM")
          ->transform(decimal_pid)
          ->excludes("--policy", "--lock-order", "--kill-on-deadlock",
                     "--kill-on-probable-deadlock")
          ->type_name("PID");
  add_time(profile, "--duration", options.duration, "How long to sample it, in seconds or as 200ms")
      .needs(pid);
}

void add_launchers(CLI::App& app, invocation& given) {
  const auto add = [&](const std::string& name, const char* purpose,
                       const std::function<int()>& action) -> CLI::App& {
    return *app.add_subcommand(name, purpose)
                ->group(launching_group)
                ->callback([&given, name, action] {
                  if (given.program.empty()) {
                    throw failure(exit_status::usage,
                                  name + " needs a program; see 'spinpark " + name + " --help'");
                  }
                  given.status = action();
                });
  };

  CLI::App& running = add("run", "Run a program with the preload library",
                          [&given]() -> int { run(given.program, given.settings); });
  add_policy(running, given.settings);
  running.add_flag_callback(
      "--stats", [&given] { given.settings["SPINPARK_STATS"] = "all"; },
      "Print a line on stderr as each process starts, and its counts as it exits");
  running
      .add_option_function<std::string>(
          "--stats-file",
          [&given](const std::string& file) {
            given.settings["SPINPARK_STATS"] = "all";
            given.settings["SPINPARK_STATS_FILE"] = appendable_path(file);
          },
          "Append those lines to this file instead")
      ->type_name("FILE");

  CLI::App& comparing = add("compare", "Time a program on glibc and under each policy", [&given] {
    return compare(given.program, given.rounds, given.always_times);
  });
  comparing.add_flag("--always", given.always_times,
                     "Time it even if it hardly uses pthread locks");
  comparing.add_option("-r,--rounds", given.rounds, "Runs of each contestant (default 12)")
      ->check(CLI::Range(fewest_rounds, std::size_t{10000}).description(""))
      ->type_name("N");

  add_profile(app, given);
}

void add_status(CLI::App& app, invocation& given) {
  CLI::App& status =
      *app.add_subcommand("status", "Show whether a process has the preload, and its counts");
  status.group("Commands for a running process")->callback([&given] {
    given.status = print_status(given.process);
  });
  status.add_option("PID", given.process, "The process")
      ->required()
      ->transform(decimal_pid)
      ->type_name("");
}

void add_readers(CLI::App& app, invocation& given) {
  const std::string if_absent = " (default " + given.file + ')';
  profiler::report_options& options = given.reporting;
  CLI::App& report = *app.add_subcommand("report", "Print a profile, or convert it");
  report.group(reading_group)->callback([&given] {
    given.status = profiler::print_report(given.reporting);
  });
  report.add_option("FILE", options.path, "The profile" + if_absent)->type_name("");
  report.add_option("-f,--format", options.format, "text (default), json, folded, pprof or html")
      ->transform(CLI::IsMember(profiler::report_formats(), CLI::ignore_case).description(""))
      ->type_name("FORMAT");
  report.add_option("--debug-dir", options.debug_folder, "Look for debug files here too")
      ->check(CLI::Validator(CLI::ExistingDirectory).description(""))
      ->type_name("DIR");
  report.add_flag("--instances", options.lists_instances, "List every entry, and each lock in it");
  report.add_option("--base", options.base, "Show what has changed since this profile")
      ->type_name("OLD");
  report
      .add_option("--fail-on", options.fail_on,
                  "Exit with status 3 on deadlock, lock-order, or both")
      ->delimiter(',')
      ->allow_extra_args(false)
      ->check(CLI::IsMember({"deadlock", "lock-order"}).description(""))
      ->type_name("FINDINGS");
  add_time(report, "--max-lost", options.most_lost,
           "Exit with status 3 if more time was lost, such as 1.5s");

  CLI::App& top = *app.add_subcommand("top", "Watch what a running program waits for");
  top.group(reading_group)->callback([&given] {
    given.status = profiler::top(given.file, given.updates);
  });
  top.add_option("TARGET", given.file, "Its profile or process id" + if_absent)->type_name("");
  top.add_option("-n,--updates", given.updates, "Stop after this many updates, a second apart")
      ->check(CLI::Range(1, 1'000'000'000).description(""))
      ->type_name("N");
}

int dispatch(command_line words) {
  CLI::App app("Runs unmodified programs on spin-then-park locks, and profiles their locking.",
               "spinpark");
  app.formatter(std::make_shared<help_format>());
  app.set_version_flag("--version", "spinpark " SPINPARK_VERSION);
  app.require_subcommand(0, 1);

  invocation given;
  add_launchers(app, given);
  add_status(app, given);
  add_readers(app, given);
  given.program = take_program(app, words);
  try {
    app.parse(command_line(words.rbegin(), words.rend()));  // CLI11 takes them last first.
  } catch (const CLI::Success& help_or_version) {
    return app.exit(help_or_version);
  } catch (const CLI::ParseError& error) {
    const std::string chosen =
        app.get_subcommands().empty() ? "" : app.get_subcommands().front()->get_name() + ' ';
    throw failure(exit_status::usage, error.what() + ("; see 'spinpark " + chosen + "--help'"));
  }
  if (!app.get_subcommands().empty()) return given.status;
  std::fputs(app.help().c_str(), stderr);
  return static_cast<int>(exit_status::usage);
}

}  // namespace
}  // namespace spinpark::cli

int main(int argc, char** argv) {
  namespace cli = spinpark::cli;
  try {
    const int status = cli::dispatch({argv + std::min(argc, 1), argv + argc});
    if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
      throw cli::system_failure("cannot write to stdout");
    }
    return status;
  } catch (const std::exception& error) {
    std::fflush(stdout);
    std::fprintf(stderr, "spinpark: %s\n", error.what());
    const auto* known = dynamic_cast<const cli::failure*>(&error);
    return static_cast<int>(known != nullptr ? known->status : cli::exit_status::own_failure);
  }
}
