// Telling contention from idleness: by the waiter's stack where that is clear, or else by a guess.
#pragma once

#include "report.hpp"

namespace spinpark::profiler {

enum class wait_purpose { unknown, lock, event };

struct wait_meaning {
  const char* kind = "futex";
  wait_purpose purpose = wait_purpose::unknown;
  bool is_per_thread = false;  // The lock puts each waiter to sleep on a futex of its own.
};

wait_meaning meaning_of(const call_stack& stack);
bool is_in_python_lock(const call_stack& stack);

// For how long a lock had sleepers, and for how long those were all the threads that ever waited.
struct crowding {
  std::uint64_t any = 0;
  std::uint64_t all = 0;
};

// Decides whether a lock, whose waiters are ranked, is contention. Without `crowd`, it is not
// guessed to be idle.
void judge(lock_report& lock, const format::lock_record& record, std::optional<crowding> crowd);

// Whether a group of mutexes looks like a place where threads are parked until there is work.
bool is_parking_place(const lock_report& group, std::uint64_t duration);

}  // namespace spinpark::profiler
