// The machine's threads, their sleeps and its clock. Internal to machine/.
#pragma once

#include <cstdint>
#include <vector>

#include "machine.hpp"
#include "relacy.hpp"
#include "search.hpp"
#include "simulation.hpp"

namespace model {

enum class status : std::uint8_t { unused, runnable, asleep, waiting, stalled, finished };

struct thread_state {
  status is = status::unused;
  callback<void> body;
  callback<bool> condition;  // While waiting.
  callback<bool> may_stall;
  void* local_pointer = nullptr;

  // A digest of every store that it has read or overwritten, so it stands for the thread's own
  // state and for its view of memory.
  std::uint64_t history = 0;

  // Spinning moves only the spinner's view of the clock, which keeps it independent of the others.
  nanoseconds time_spent = 0;

  // While asleep.
  const void* word = nullptr;
  sleepers kind = sleepers::threads;
  nanoseconds timer = never;  // On the shared clock.
  std::uint64_t sleep_order = 0;
  sleep_end outcome = sleep_end::woken;
};

// All of one execution but its memory.
struct world {
  search* chooser = nullptr;
  std::vector<thread_state> threads;
  int current = 0;
  void* local_variable = nullptr;
  // Outside an execution and inside a blocked thread's condition, atomics are plain memory.
  bool is_peeking = true;

  std::uint64_t history = 0;  // A digest of the kernel's events, in order.
  nanoseconds clock = 0;
  nanoseconds idling_left = 0;
  std::vector<nanoseconds> alarms;
  std::uint64_t steps = 0;
  std::uint64_t sleeps = 0;
  int pauses_since_write = 0;
  unsigned missable_stores = 0;  // By the load in progress.

  thread_state& self() { return threads[static_cast<std::size_t>(current)]; }
  void observe(std::uint64_t what) { self().history = mix(self().history, what); }

  // For an event whose order among all others of its kind matters.
  void sequence(std::uint64_t what) {
    observe(mix(history, what));
    history = self().history;
  }
};

extern world the_world;

// Whether the running thread meets a deviation of its own here.
bool deviates();

void trace(const char* what, const void* address, std::uint64_t value, site where);

// memory.cpp
std::uint32_t read_futex_word(const void* word, site where);
void forget_memory();

}  // namespace model
