// What a profile says, with names for its addresses. Times are nanoseconds, and text is
// printable().
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include "frame.hpp"
#include "observation.hpp"
#include "symbolizer.hpp"
#include "wait_graph.hpp"

namespace spinpark::profiler {

struct stack_cost {
  call_stack stack;
  std::uint64_t count = 0;
  std::uint64_t time = 0;
  bool is_release = false;  // For a holder: only where it let the lock go is known.
};

struct histogram_bar {
  std::uint64_t from;
  std::uint64_t below;
  std::uint64_t count;
};

// Time waited in each period of `step` since the start.
struct timeline {
  std::uint64_t step = 0;
  std::vector<std::uint64_t> time;
};

// Waits in progress count here as if they had just ended.
struct lock_report {
  record_id id = 0;
  std::string name;
  std::string kind;
  int pid = 0;
  std::uint64_t address = 0;
  bool is_merged = false;  // It stands for many locks.
  std::uint32_t threads = 0;
  format::wait_totals waits{};
  std::uint64_t unfinished = 0;
  std::uint64_t p50 = 0;
  std::uint64_t p99 = 0;
  std::vector<histogram_bar> histogram;  // Without the empty bars.
  timeline over_time;                    // Empty for a lock with little waiting.
  std::vector<stack_cost> waiters;       // Most time first, as are the holders.
  std::vector<stack_cost> holders;
};

// A thread's part in a wait in progress, or in a deadlock.
struct party {
  std::string thread{};
  std::string holds{};  // Empty if it holds nothing that matters here.
  call_stack taken_at{};
  std::string waits_for{};  // Empty if it does not wait.
  call_stack waits_at{};
  std::uint64_t waited = 0;
};

struct pending_wait {
  int pid = 0;
  bool is_contention = false;
  bool is_timed = false;
  party waiter;
  party holder;  // With no thread if none is known.
};

enum class deadlock_kind { cycle, self, exited_owner };

struct deadlock {
  deadlock_kind kind = deadlock_kind::cycle;
  int pid = 0;
  std::vector<party> parties;  // Each waits for the next, and the last for the first.
};

struct process_report {
  int pid;
  int parent_pid;
  std::string command;
  bool is_running;
};

struct report {
  std::string command;
  std::string outcome;      // Completes "The program ...".
  bool is_running = false;  // It or any of its descendants.
  bool has_exited = false;  // By itself, leaving none.
  std::uint64_t start_realtime = 0;
  std::uint64_t duration = 0;
  std::uint64_t time_lost = 0;
  std::vector<process_report> processes;
  std::vector<lock_report> locks;  // Most time first, as are the conditions.
  std::vector<lock_report> conditions;
  std::vector<pending_wait> pending;  // Longest first.
  std::vector<deadlock> deadlocks;    // Their waits are not in `pending`.
  timeline over_time;
  std::vector<std::string> warnings;  // What was dropped or could not be named.
  std::vector<std::string> notes;     // What was sampled.
};

// The report refers to frames that `names` owns.
report make_report(const profile_file& file, symbolizer& names);

// Names the threads, locks and places of a deadlock that was found in `seen`.
deadlock describe_deadlock(const stuck_waits& waits, const observation& seen, const history& past,
                           symbolizer& names);

}  // namespace spinpark::profiler
