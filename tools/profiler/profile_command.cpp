// spinpark profile: runs the program, watches it for deadlocks, and reports when it ends.
#include <sys/prctl.h>
#include <sys/wait.h>
#include <cstdio>
#include <thread>
#include <utility>

#include "cli/child.hpp"
#include "cli/printable.hpp"
#include "cli/text.hpp"
#include "commands.hpp"
#include "namer.hpp"
#include "new_profile.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

using namespace std::chrono_literals;

constexpr std::chrono::nanoseconds poll_period = 200ms;

// A program may use a mutex as a semaphore, which looks like a deadlock until another thread
// unlocks.
constexpr std::chrono::nanoseconds patience = 750ms;

void say(const std::string& text) { std::fputs(text.c_str(), stderr); }

// Tells of each deadlock once.
class deadlock_watch {
 public:
  void check(const observation& seen, const new_profile& output, symbolizer& names) {
    retract_ended(seen);
    std::optional<history> past;
    for (const stuck_waits& waits : wait_graph(seen.threads).deadlocks(earlier_)) {
      const bool is_news = std::ranges::all_of(waits, [&](const wait_edge& edge) {
        const thread_state& waiter = seen.threads.at(edge.waiter);
        return seen.running.contains(waiter.process) && !told_.contains(edge.waiter) &&
               std::cmp_greater(seen.time_waited(waiter), patience / 1ns);
      });
      const record_id owner = waits.front().cause.thread;
      const bool is_abandoned = seen.threads.at(owner).has_exited;
      if (is_abandoned) output.record_exit(seen, owner);
      if (!is_news) continue;
      for (const wait_edge& edge : waits) told_[edge.waiter] = seen.threads.at(edge.waiter);
      // The heading needs no symbols, which can take seconds to load from a large program.
      const std::string bare = to_text(describe_deadlock(waits, seen, {}, names));
      const std::size_t heading = bare.find('\n') + 1;
      say("spinpark: " + bare.substr(0, heading));
      if (!past) past = output.file().read_history();
      say(to_text(describe_deadlock(waits, seen, *past, names)).substr(heading));
    }
    earlier_ = seen.threads;
  }

 private:
  void retract_ended(const observation& seen) {
    std::erase_if(told_, [&](const auto& entry) {
      const auto& [id, then] = entry;
      if (!seen.running.contains(then.process)) return true;
      const thread_state* now = find(seen.threads, id);
      if (now != nullptr && now->serial == then.serial && now->sequence == then.sequence) {
        return false;
      }
      say("spinpark: " + thread_name(then) + " is no longer deadlocked\n");
      return true;
    });
  }

  records<thread_state> earlier_;
  records<thread_state> told_;
};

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

// Returns the program's status from wait().
int watch(pid_t program, descendants& family, const cli::signal_queue& signals, new_profile& output,
          symbolizer& names) {
  deadlock_watch deadlocks;
  bool is_readable = true;
  while (true) {
    if (const std::optional<int> status = family.reap(program)) return *status;
    try {
      if (is_readable) {
        const observation seen(output.file());
        if (!seen.processes.empty()) output.keep();
        output.record(seen);
        deadlocks.check(seen, output, names);
      }
    } catch (const std::exception& error) {
      cli::warn(std::string("no longer watching for deadlocks: ") + error.what());
      is_readable = false;
    }
    const siginfo_t signal = signals.next(poll_period);
    if (has_missed_program(signal, program)) kill(program, signal.si_signo);
  }
}

void conclude(int status, descendants& family, new_profile& output, const std::string& name,
              symbolizer& names) {
  output.record_end(status);
  // Ctrl-C may be ending the children too.
  if (family.is_any_left()) std::this_thread::sleep_for(poll_period);
  const bool has_descendants = family.is_any_left();  // First: if none is left, the file is final.
  const observation seen(output.file());
  const bool is_in_use = has_descendants || !seen.running.empty();
  if (seen.processes.empty()) {
    cli::warn("no process loaded the recorder, so no profile was written");
    return;
  }
  output.keep();
  output.record(seen);
  if (!is_in_use) output.shrink();
  say('\n' + to_text(make_report(output.file(), names)) + "\nSaved as " + name + ".\n");
  if (is_in_use) {
    say("Processes that the program left running may still record there; see 'spinpark report'.\n");
  }
}

}  // namespace

int profile(const cli::command_line& program, cli::environment_changes settings,
            const std::string& path) {
  cli::launch_plan plan = cli::plan_launch(program, std::move(settings), format::library_name);
  cli::warn(plan.warning);
  int status = 0;
  {
    const cli::signal_queue signals{SIGINT,  SIGTERM, SIGHUP,  SIGQUIT,
                                    SIGUSR1, SIGUSR2, SIGALRM, SIGPIPE};
    new_profile output(path, cli::joined(program, " "));
    plan.environment[format::path_variable] = output.absolute_path();
    descendants family;
    const pid_t child = cli::start_child(plan, signals);
    output.record_start(child);
    symbolizer names;
    status = watch(child, family, signals, output, names);
    try {
      conclude(status, family, output, cli::printable(path), names);
    } catch (const std::exception& error) {
      cli::warn(std::string("no report: ") + error.what());
    }
  }
  if (WIFSIGNALED(status)) cli::die_of(WTERMSIG(status));
  return WEXITSTATUS(status);
}

}  // namespace spinpark::profiler
