// spinpark top: which locks a running program is losing time to now.
#include <glob.h>
#include <sys/ioctl.h>
#include <termios.h>
#include <cstdio>
#include <fstream>

#include "cli/child.hpp"
#include "cli/failure.hpp"
#include "cli/printable.hpp"
#include "cli/text.hpp"
#include "commands.hpp"
#include "fitted_line.hpp"
#include "sampling/permission.hpp"
#include "watcher.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

using namespace std::chrono_literals;
using cli::formatted;

// What the process maps for shared writing, then what it has open, as `spinpark profile` has.
std::vector<std::string> files_of(const std::string& pid) {
  std::ifstream maps("/proc/" + pid + "/maps");
  std::vector<std::string> paths;
  for (std::string line; std::getline(maps, line);) {
    const std::size_t path = line.find('/');
    if (line.find(" rw-s ") < path && path != std::string::npos) paths.push_back(line.substr(path));
  }
  glob_t open{};
  // NOLINTNEXTLINE(concurrency-mt-unsafe): there is one thread.
  if (glob(("/proc/" + pid + "/fd/*").c_str(), 0, nullptr, &open) == 0) {
    paths.insert(paths.end(), open.gl_pathv, open.gl_pathv + open.gl_pathc);
  }
  globfree(&open);
  return paths;
}

std::optional<profile_file> profile_of(const std::string& pid) {
  for (const std::string& path : files_of(pid)) {
    try {
      cli::descriptor file = open_regular_file(path);
      if (!has_profile_magic(file)) continue;
      profile_file found(path, std::move(file));
      if (observation(found).is_live()) return found;
    } catch (const cli::failure&) {  // Most of a process's files are something else.
    }
  }
  return {};
}

// Where the lines go: over the last ones on a terminal, or else after them.
class screen {
 public:
  screen() {
    // Keys arrive at once and unechoed. A job in the background must leave the settings alone.
    has_keys_ = is_terminal_ && tcgetpgrp(STDIN_FILENO) == getpgrp() &&
                tcgetattr(STDIN_FILENO, &settings_) == 0;
    take_keys();
  }
  screen(const screen&) = delete;
  screen& operator=(const screen&) = delete;
  ~screen() { release_keys(); }

  void take_keys() const {
    termios raw = settings_;
    raw.c_lflag &= ~tcflag_t{ICANON | ECHO};
    raw.c_cc[VMIN] = raw.c_cc[VTIME] = 0;
    if (has_keys_) tcsetattr(STDIN_FILENO, TCSANOW, &raw);
  }

  void release_keys() const {
    if (has_keys_) tcsetattr(STDIN_FILENO, TCSANOW, &settings_);
  }

  [[nodiscard]] bool is_told_to_quit() const {
    char key = 0;
    while (has_keys_ && read(STDIN_FILENO, &key, 1) == 1) {
      if (key == 'q') return true;
    }
    return false;
  }

  void show(const std::string& text) const {
    winsize size{};
    if (!is_terminal_ || ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) != 0 || size.ws_row == 0) {
      std::printf("%s\n", text.c_str());
    } else {
      std::vector<std::string> lines = cli::split(text, "\n");
      lines.resize(std::min<std::size_t>(lines.size(), size.ws_row) - 1);
      std::string picture = "\033[H\033[?7l";  // No wrapping, should characters be double width.
      for (const std::string& line : lines)
        picture += "\033[K" + fitted_line(line, size.ws_col) + '\n';
      std::printf("%s\033[?7h\033[J", picture.c_str());
    }
    if (std::fflush(stdout) != 0) throw cli::system_failure("cannot write to stdout");
  }

 private:
  bool is_terminal_ = isatty(STDOUT_FILENO) != 0 && cli::variable("TERM") != "dumb";
  bool has_keys_ = false;
  termios settings_{};
};

double growth(std::uint64_t now, std::uint64_t before) {
  return now > before ? static_cast<double>(now - before) : 0;
}

// The holder that has caused the most waiting since `before`, or else in all.
std::string main_holder(const lock_report& lock, const lock_report& before) {
  std::map<std::string, double> gains;
  for (const stack_cost& cost : lock.holders) gains[site_text(cost.stack)] += growth(cost.time, 0);
  for (const stack_cost& cost : before.holders)
    gains[site_text(cost.stack)] -= growth(cost.time, 0);
  const auto most =
      std::ranges::max_element(gains, {}, [](const auto& each) { return each.second; });
  if (most != gains.end() && most->second > 0) return most->first;
  return lock.holders.empty() ? "" : site_text(lock.holders.front().stack);
}

// Rates are since `before`, which is empty at first.
std::string picture_of(const report& now, const report& before) {
  constexpr std::size_t most_rows = 40;
  const lock_report unseen;
  std::map<record_id, const lock_report*> earlier;
  for (const lock_report& lock : before.lock_groups) earlier[lock.id] = &lock;
  std::vector<std::pair<const lock_report*, const lock_report*>> rows;
  rows.reserve(now.lock_groups.size());
  for (const lock_report& lock : now.lock_groups) {
    rows.emplace_back(&lock, earlier.contains(lock.id) ? earlier[lock.id] : &unseen);
  }
  const double period = std::max(growth(now.duration, before.duration), 1.0);
  const auto waiting = [&](const auto& row) {
    return growth(row.first->waits.time, row.second->waits.time) / period;
  };
  std::ranges::stable_sort(rows, std::greater{}, [&](const auto& row) {
    return std::pair(!row.first->is_probably_idle, waiting(row));
  });
  rows.resize(std::min(rows.size(), most_rows));

  std::string text = formatted(
      "%s\nThe program %s after %s. Threads waiting for locks: %.2f\n\n", now.command.c_str(),
      now.outcome.c_str(), cli::duration_text(growth(now.duration, 0)).c_str(),
      growth(now.time_lost - now.time_probably_idle, before.time_lost - before.time_probably_idle) /
          period);
  for (const deadlock& stuck : now.deadlocks) text += to_text(stuck) + '\n';
  text += rows.empty() ? "No contention has been seen.\n"
                       : "WAITING  WAITS/S  ALL LOST       MAX  LOCK, AND WHO HOLDS IT\n";
  for (const auto& row : rows) {
    const format::wait_totals& waits = row.first->waits;
    constexpr std::size_t room_in_80_columns = 42;
    std::string title = title_of(*row.first);
    if (title.size() > room_in_80_columns) title.insert(0, "\n          ");
    text += formatted("%7.2f %8.0f %9s %9s  %s\n", waiting(row),
                      growth(waits.count, row.second->waits.count) / period * 1e9,
                      cli::duration_text(growth(waits.time, 0)).c_str(),
                      cli::duration_text(growth(waits.longest, 0)).c_str(), title.c_str());
    const std::string holder = main_holder(*row.first, *row.second);
    if (!holder.empty()) text += "          held by " + holder + '\n';
    if (holder.empty() && !row.first->waiters.empty())
      text += "          waited for in " + site_text(row.first->waiters.front().stack) + '\n';
  }
  constexpr std::size_t most_events = 3;
  if (!now.event_groups.empty()) text += "\nWaits for events (not contention)\n";
  for (const lock_report& event :
       std::span(now.event_groups).first(std::min(now.event_groups.size(), most_events))) {
    text += formatted("%26s %9s  %s\n", cli::duration_text(growth(event.waits.time, 0)).c_str(),
                      cli::duration_text(growth(event.waits.longest, 0)).c_str(),
                      title_of(event).c_str());
  }
  for (const std::string& warning : now.warnings) text += "Warning: " + warning + '\n';
  return text;
}

// Waits for the next update. Returns false if the user has had enough.
bool pause(const cli::signal_queue& signals, const screen& output, std::optional<watcher>& watch) {
  const auto until = std::chrono::steady_clock::now() + 1s;
  while (std::chrono::steady_clock::now() < until) {
    const int signal =
        signals.next(watch ? std::min<std::chrono::nanoseconds>(watch->poll(), 50ms) : 50ms)
            .si_signo;
    if (signal == SIGTSTP) {
      output.release_keys();
      raise(SIGSTOP);
      output.take_keys();
    } else if ((signal != 0 && signal != SIGCHLD) || output.is_told_to_quit()) {
      return false;
    }
  }
  return true;
}

}  // namespace

int top(const std::string& target, std::size_t updates) {
  constexpr std::size_t most_digits = 9;
  const bool is_pid = !target.empty() && target.size() <= most_digits &&
                      target.find_first_not_of("0123456789") == std::string::npos &&
                      access(target.c_str(), F_OK) != 0;
  const std::optional<profile_file> recorded = is_pid ? profile_of(target) : profile_file(target);
  std::optional<new_profile> sampled;
  std::optional<watcher> watch;
  pid_t pid = 0;
  if (!recorded) {
    if (!read_status(pid = std::stoi(target), std::stoi(target))) {
      throw cli::failure(cli::exit_status::failed,
                         "no file is named " + target + ", and there is no such process");
    }
    pid = require_attachable(pid);
    watch.emplace(sampled.emplace("", command_of(pid), format::feature::attached), pid, nullptr);
  }
  symbolizer names;
  const cli::signal_queue signals{SIGINT, SIGTERM, SIGHUP, SIGQUIT, SIGTSTP};
  const screen output;
  report before;
  if (watch && !pause(signals, output, watch)) return 0;
  for (std::size_t shown = 1;; ++shown) {
    if (watch && !watch->samples().has(pid)) sampled->record_state(format::run_state::vanished);
    report now = make_report(recorded ? *recorded : sampled->file(), names);
    output.show(picture_of(now, before));
    if (shown == updates || !now.is_running || !pause(signals, output, watch)) return 0;
    before = std::move(now);
  }
}

}  // namespace spinpark::profiler
