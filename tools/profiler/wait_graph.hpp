// Who waits for whom, and which of those waits can never end.
#pragma once

#include <map>
#include <set>
#include <tuple>
#include <vector>

#include "profile_file.hpp"

namespace spinpark::profiler {

struct blocker {
  record_id thread = 0;
  const format::live_hold* hold = nullptr;  // Null for a writer that is only ahead in the queue.
};

struct wait_edge {
  record_id waiter = 0;
  blocker cause;
};

// Each edge's cause is the next one's waiter, all the way round. Or else there is one edge, whose
// cause has exited.
using stuck_waits = std::vector<wait_edge>;

bool excludes(format::lock_mode held, format::lock_mode wanted);

// Whether the thread is in one wait, with no time limit, in both readings. `before` may be null.
bool is_stuck(const thread_state& now, const thread_state* before);

// Refers to `threads`, which must outlive it and what it returns.
class wait_graph {
 public:
  explicit wait_graph(const records<thread_state>& threads);

  // The threads whose holds exclude this wait. Empty if the records contradict each other.
  const std::vector<blocker>& holders_against(const thread_state& waiter);

  // `earlier` is a reading that ended before this one began. Threads are read one by one, so only
  // those that are in the same wait in both are known to have waited at the same time. If the
  // process is dead, its one reading serves as both.
  std::vector<stuck_waits> deadlocks(const records<thread_state>& earlier);

 private:
  using lock_key = std::pair<record_id, std::uint64_t>;  // Process and address.
  using request = std::pair<lock_key, format::lock_mode>;

  std::vector<stuck_waits> cycles(std::set<record_id> stuck);

  const records<thread_state>& threads_;
  std::map<lock_key, std::vector<blocker>> holds_;
  std::map<request, std::vector<blocker>> excluding_;
};

}  // namespace spinpark::profiler
