// Waits in progress and deadlocks, by name.
#pragma once

#include "namer.hpp"

namespace spinpark::profiler {

pending_wait describe_pending(const thread_state& thread, const observation& seen,
                              wait_graph& graph, namer& names);

// The processes in which every thread has been in one wait since `earlier`, that only another of
// them could end. Each edge has a waiter and no cause.
std::vector<stuck_waits> find_standstills(const observation& seen,
                                          const records<thread_state>& earlier);

// Whether a lock is among what they wait for. If all wait for events, they may expect a signal.
bool is_deadlock(const stuck_waits& standstill, const observation& seen, namer& names);

// Whether the waits have stood long enough to count. A program may use a mutex as a semaphore,
// which looks like a deadlock until another thread unlocks it or the program exits.
bool have_lasted(const stuck_waits& waits, const observation& seen);

// A signal handler may end a standstill, and any thread may post a semaphore.
bool is_certain(const stuck_waits& waits, const observation& seen);

// For what wait_graph::deadlocks() or find_standstills() found in `seen`.
deadlock describe_deadlock(const stuck_waits& waits, const observation& seen, namer& names);

}  // namespace spinpark::profiler
