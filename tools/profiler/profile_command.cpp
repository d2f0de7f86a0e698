// spinpark profile: runs a program or attaches to one, watches it, and reports at the end.
#include <sys/prctl.h>
#include <sys/wait.h>
#include <cstdio>
#include <thread>
#include <utility>

#include "cli/child.hpp"
#include "cli/failure.hpp"
#include "cli/printable.hpp"
#include "cli/text.hpp"
#include "commands.hpp"
#include "sampling/permission.hpp"
#include "watcher.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

using namespace std::chrono_literals;

// The program and all that it starts. A process has no record for a moment after it starts, so the
// file cannot say whether any is left. The kernel can, once it makes the orphans our children.
class descendants {
 public:
  descendants() : strangers_(own_children()) { prctl(PR_SET_CHILD_SUBREAPER, 1); }

  // Collects the children that have ended. Returns the status of `wanted`, if it is among them.
  std::optional<int> reap(pid_t wanted = 0) {
    std::optional<int> found;
    int status = 0;
    for (pid_t child = 0; (child = waitpid(-1, &status, WNOHANG)) > 0;) {
      strangers_.erase(child);
      if (child == wanted) found = status;
    }
    return found;
  }

  [[nodiscard]] const std::set<pid_t>& strangers() const { return strangers_; }

  bool is_any_left() {
    reap();
    return !std::ranges::includes(strangers_, own_children());
  }

 private:
  std::set<pid_t> strangers_;  // Started before the exec of this command, as for `2> >(tee log)`.
};

// The terminal signals the whole foreground group, but hangs up on the session's leader alone.
bool has_missed_program(const siginfo_t& signal, pid_t program) {
  if (signal.si_signo == 0 || signal.si_signo == SIGCHLD || signal.si_signo == SIGPIPE)
    return false;
  if (signal.si_code == SI_KERNEL) return signal.si_signo == SIGHUP && getsid(0) == getpid();
  return signal.si_pid != program;
}

void end_program(watcher& watch) {
  say("spinpark: ending the deadlocked program\n");
  for (const pid_t process : watch.samples().pids()) kill(process, SIGKILL);
}

template <class Record>
std::size_t room_for() {
  return format::file.capacity<Record>() - format::file.used<Record>();
}

// The names by which `report --base` matches locks.
void save_labels(const report& result) {
  for (const lock_report& group : result.lock_groups) {
    if (group.is_probably_idle || room_for<format::name_record>() < 2 ||
        room_for<format::remark_record>() < 2 * group.members.size())
      continue;
    const lock_label label = label_of(group);
    for (const std::size_t member : group.members) {
      remark_on(result.locks[member].id, format::topic::saved_name,
                format::intern_name(label.name));
      remark_on(result.locks[member].id, format::topic::saved_site,
                format::intern_name(label.site));
    }
  }
}

void print_and_save(new_profile& output, const std::string& path, symbolizer& names,
                    bool is_final) {
  const report result = make_report(output.file(), names);
  save_labels(result);
  if (is_final) output.shrink();
  say('\n' + to_text(result) + "\nSaved as " + cli::printable(path) + ".\n");
}

void conclude(int status, descendants& family, new_profile& output, const std::string& path,
              symbolizer& names) {
  output.record_end(status);
  // Ctrl-C may be ending the children too.
  if (family.is_any_left()) std::this_thread::sleep_for(200ms);
  const bool has_descendants = family.is_any_left();  // First: if none is left, the file is final.
  const observation seen(output.file());
  const bool is_in_use = has_descendants || !seen.running.empty();
  if (seen.processes.empty()) {
    cli::warn(seen.header.lost.disk_full != 0
                  ? "the disk is full, so no profile was written"
                  : "no process loaded the recorder, so no profile was written");
    return;
  }
  output.keep();
  output.record(seen);
  print_and_save(output, path, names, !is_in_use);
  if (is_in_use) {
    say("Processes that the program left running may still record there; see 'spinpark report'.\n");
  }
}

}  // namespace

int profile(const cli::command_line& program, cli::environment_changes settings,
            const profile_options& options) {
  if (options.path.empty())
    throw cli::failure(cli::exit_status::usage, "--output needs a file name");
  cli::launch_plan plan = cli::plan_launch(program, std::move(settings), format::library_name);
  cli::warn(plan.warning);
  int status = 0;
  bool was_ended = false;
  {
    const cli::signal_queue signals{SIGINT,  SIGTERM, SIGHUP,  SIGQUIT,
                                    SIGUSR1, SIGUSR2, SIGALRM, SIGPIPE};
    new_profile output(options.path, cli::joined(program, " "),
                       options.records_lock_order ? format::feature::lock_order : 0);
    plan.environment[format::path_variable] = output.absolute_path();
    descendants family;
    const pid_t child = cli::start_child(plan, signals);
    symbolizer names;
    watcher watch(output, child, &names, family.strangers());
    std::optional<int> ending;
    bool was_spared = false;
    for (bool may_have_ended = true; !(may_have_ended && (ending = family.reap(child)));) {
      const siginfo_t signal = signals.next(was_ended ? 200ms : watch.poll());
      may_have_ended = signal.si_signo != 0;
      if (has_missed_program(signal, child)) kill(child, signal.si_signo);
      if (was_ended || !watch.has_deadlock()) continue;
      if (options.kills_probably_deadlocked ||
          (options.kills_deadlocked && watch.has_certain_deadlock())) {
        was_ended = true;
        end_program(watch);
      } else if (options.kills_deadlocked && !std::exchange(was_spared, true)) {
        say("spinpark: that is not certain, so the program is left running; "
            "--kill-on-probable-deadlock would end it\n");
      }
    }
    status = *ending;
    try {
      if (!was_ended) watch.samples().sample();
      conclude(status, family, output, options.path, names);
    } catch (const std::exception& error) {
      cli::warn(std::string("no report: ") + error.what());
    }
  }
  if (was_ended) return finding_status;
  if (WIFSIGNALED(status)) cli::die_of(WTERMSIG(status));
  return WEXITSTATUS(status);
}

int attach(const profile_options& options) {
  if (options.path.empty())
    throw cli::failure(cli::exit_status::usage, "--output needs a file name");
  const pid_t pid = require_attachable(options.pid);
  const cli::signal_queue signals{SIGINT, SIGTERM, SIGHUP, SIGQUIT};
  new_profile output(options.path, command_of(pid), format::feature::attached);
  symbolizer names;
  watcher watch(output, pid, &names);
  if (!options.duration) {
    watch.keep_quiet();
    say(cli::formatted(
        "spinpark: sampling process %d until it ends or deadlocks; Ctrl-C gives the report\n",
        pid));
  }
  const auto start = std::chrono::steady_clock::now();
  const auto time_left = [&] {
    return options.duration.value_or(1000000h) - (std::chrono::steady_clock::now() - start);
  };
  while (watch.samples().has(pid) && time_left() > 0s &&
         (options.duration || !watch.has_deadlock())) {
    const std::chrono::nanoseconds pause = watch.poll();
    const int signal = signals.next(std::clamp(time_left(), 0ns, pause)).si_signo;
    if (signal != 0 && signal != SIGCHLD) break;
  }
  watch.samples().sample();
  output.keep();
  output.record(observation(output.file()));
  output.record_state(watch.samples().has(pid) ? format::run_state::detached
                                               : format::run_state::vanished);
  print_and_save(output, options.path, names, /*is_final=*/true);
  return 0;
}

}  // namespace spinpark::profiler
