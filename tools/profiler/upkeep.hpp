// What the watcher does for the recorder, because a sandbox may trap the system calls that it
// takes.
#pragma once

#include "observation.hpp"

namespace spinpark::profiler {

// Marks the records of the threads that have ended, so that new ones can use them.
void release_thread_records(const observation& seen);

// Gives each table disk space ahead of its use. Without it, a full disk is SIGBUS in the program.
void reserve_disk_space(int descriptor);

}  // namespace spinpark::profiler
