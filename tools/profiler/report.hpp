// What a profile says, with names for its addresses. Times are nanoseconds, and text is
// printable().
#pragma once

#include <algorithm>
#include <cstdint>
#include <map>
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

struct lock_identity {
  std::string name{};
  std::string lasting_name{};  // Without line numbers.
  // Locks of one family are one problem: those with one given name, or made at one site. Those of
  // one variable, or of none, are so only if they are contended at one site.
  std::string family{};
  bool needs_common_site = false;
};

// Time waited, by what the sampler saw meanwhile.
using time_shares = std::map<std::string, std::uint64_t>;

inline std::vector<std::pair<std::string, std::uint64_t>> ranked(const time_shares& shares) {
  std::vector<std::pair<std::string, std::uint64_t>> list(shares.begin(), shares.end());
  std::ranges::stable_sort(list, std::greater{}, [](const auto& each) { return each.second; });
  return list;
}

// Of the holds that kept a thread waiting.
struct hold_totals {
  std::uint64_t count = 0;
  std::uint64_t time = 0;
  std::uint64_t longest = 0;
};

// One lock, or a group of them. Waits in progress count here as if they had just ended.
struct lock_report : lock_identity {
  record_id id = 0;  // A group's is the least of its members'.
  std::string kind;
  int pid = 0;
  std::uint64_t address = 0;
  bool is_merged = false;  // It stands for many locks, which the file does not tell apart.
  bool is_sampled = false;
  bool is_contention = false;
  bool is_guess = false;  // Whether it is contention was judged from its waiters' behaviour.
  bool is_probably_idle = false;
  bool is_per_thread = false;  // Its address is that of a waiter's own futex, not of the lock.
  std::uint32_t threads = 0;   // In a group, the most that any member had.
  format::wait_totals waits{};
  hold_totals holds;
  std::uint64_t unfinished = 0;
  std::uint64_t p50 = 0;
  std::uint64_t p99 = 0;
  std::vector<histogram_bar> histogram;  // Without the empty bars.
  timeline over_time;                    // Empty for a lock with little waiting.
  std::vector<stack_cost> waiters;       // Most time first, as are the holders.
  std::vector<stack_cost> holders;
  time_shares waiter_threads;
  time_shares holder_threads;
  time_shares holder_activities;
  time_shares holder_waits_for;
  std::string saved_name;  // Of its group, when the profile was made.
  std::string saved_site;
  std::vector<std::size_t> members;  // Of a group: positions in the list that it was made from.
};

// A thread's part in a wait in progress, or in a deadlock.
struct party {
  std::string thread{};
  std::string thread_name{};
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
  record_id lock = 0;
};

enum class deadlock_kind {
  cycle,
  self,
  exited_owner,
  all_blocked,  // No cycle is known, but no thread is left to release a lock that one waits for.
};

struct deadlock {
  deadlock_kind kind = deadlock_kind::cycle;
  int pid = 0;
  bool is_certain = true;
  std::vector<party> parties;  // Each waits for the next, and the last for the first.
};

// A cycle in the order of acquisition. Each party took the lock that the next one held.
struct inversion {
  int pid = 0;
  std::vector<party> parties;
};

struct process_report {
  int pid;
  int parent_pid;
  std::string command;
  bool is_running;
  bool is_recorded = true;
  bool is_sampled = true;
};

struct report {
  std::string command;
  std::string outcome;      // Completes "The program ...".
  bool is_running = false;  // It or any of its descendants.
  bool has_exited = false;  // By itself, leaving none.
  std::uint64_t start_realtime = 0;
  std::uint64_t duration = 0;
  std::uint64_t time_lost = 0;
  std::uint64_t time_probably_idle = 0;  // The part of it that is marked so.
  std::uint64_t sampler_delay = 0;       // The longest that a sample was overdue.
  std::vector<process_report> processes;
  // Each has most time first, but a lock that is probably idle comes after the others.
  std::vector<lock_report> locks;
  std::vector<lock_report> events;  // Every wait that is not contention.
  std::vector<lock_report> lock_groups;
  std::vector<lock_report> event_groups;
  std::vector<pending_wait> pending;  // Longest first.
  std::vector<deadlock> deadlocks;    // Their waits are not in `pending`.
  bool has_lock_order = false;        // It was asked for, and some process had the recorder.
  std::size_t order_count = 0;
  std::vector<inversion> inversions;
  timeline over_time;
  std::vector<std::string> warnings;  // What was dropped, or could not be seen or named.
  std::vector<std::string> notes;     // What was sampled.
};

// The report refers to frames that `names` owns.
report make_report(const profile_file& file, symbolizer& names);

}  // namespace spinpark::profiler
