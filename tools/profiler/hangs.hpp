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

// Whether one of them waits for a lock. If all wait for events, a signal may be what they expect.
bool is_deadlock(const stuck_waits& standstill, const observation& seen, namer& names);

// For what wait_graph::deadlocks() or find_standstills() found in `seen`.
deadlock describe_deadlock(const stuck_waits& waits, const observation& seen, namer& names);

}  // namespace spinpark::profiler
