// The state that the machine's parts share. Internal to machine/.
#pragma once

#include <cstdint>
#include <vector>

#include "control.hpp"
#include "machine.hpp"

namespace simulator {

struct line;
struct thread;

__extension__ using core_set = unsigned __int128;
inline constexpr int most_domains = 16;

struct processor {
  int number = 0;
  int domain = 0;
  core_set own_core = 0;
  core_set own_domain = 0;
  core_set own_socket = 0;
  processor* sibling = nullptr;

  thread* current = nullptr;
  std::vector<thread*> queue;
  double since = 0;  // When `current` was last charged for its time.
  double slice_end = 0;
  double works_until = 0;
};

struct thread {
  double time = 0;  // Of its next step.
  double preempt_at = never;
  processor* cpu = nullptr;  // Where it runs, waits to run, or last ran.
  void* registers = nullptr;
  int place_in_events = -1;
  int number = 0;
  bool is_in_kernel = false;
  bool is_interruptible = false;  // Passing time, in work or a spin.

  // A real core would have run on for this long while its stores were waiting.
  double head_start = 0;
  std::uintptr_t last_line_read = 0;

  // Its request for a line.
  line* wanted = nullptr;
  thread* next_request = nullptr;
  double requested_at = 0;
  bool wants_to_own = false;
  bool opens_domain_turn = false;

  // Its run of polls that have found nothing new.
  bool has_paused = false;
  bool has_read_clock = false;
  int polls = 0;
  double first_poll = 0;
  double last_poll = 0;
  double poll_period = 0;  // Not zero while polls are being skipped.
  const line* watched = nullptr;

  bool is_pinned = false;
  double virtual_time = 0;  // CPU time, as compared with the others on its CPU.
  double ran_until = -never;
  double lag = 0;  // What it was owed when it went to sleep.

  const void* futex = nullptr;  // While it is listed in a bucket.
  bool is_asleep = false;
};

struct world {
  hardware machine{};
  std::vector<processor> cpus;
  thread* running = nullptr;  // Null while the observer runs.
  double next_event = never;
  totals counts;
};

inline world the_world;

inline thread& self() { return *the_world.running; }

// ---- events.cpp. Whichever thread has the earliest next step runs.

void seed_random_numbers(unsigned seed);
thread& create_thread(void (*entry)());
// Gives another thread's next step a time, or an earlier one than it has.
void schedule(thread& other, double time);
void cancel_step(thread& other);
// Lets earlier steps happen. Returns at `time`, which may be `never`, or when scheduled sooner.
void wait_until(double time);

// ---- scheduler.cpp

// A guess at a small job in the kernel: setting a timer, finding a page, picking a thread.
inline constexpr double kernel_chore = 150;

// For the running thread, whose time slice has ended.
void preempt();
// As wait_until(), but also returns when the time slice ends.
void pass_time_until(double time);
void sleep_until(double time);
// `sleeper` may be the running thread, if its timer ended sleep_until().
void make_runnable(thread& sleeper);

inline bool is_due_for_preemption(const thread& own) {
  return own.time >= own.preempt_at && !own.is_in_kernel;
}

// ---- caches.cpp

double transfer_time(const processor& to, core_set from);
// The same in every run, unlike an address.
std::size_t line_number(const void* address);

}  // namespace simulator
