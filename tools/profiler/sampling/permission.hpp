// Why /proc will not show what a process is blocked in, which takes the right to ptrace it.
#pragma once

#include <sys/types.h>

#include "../profile_file.hpp"

namespace spinpark::profiler {

struct ptrace_facts {
  bool is_root = false;
  bool has_capability = false;  // CAP_SYS_PTRACE.
  bool is_same_user = true;
  bool is_dumpable = true;
  bool is_descendant = false;
  int yama_scope = 0;
};

format::refusal explain_denial(const ptrace_facts& facts);

// `none` if the thread can be sampled, or has gone.
format::refusal find_refusal(pid_t pid, pid_t tid);

// Throws a failure, which says what to do, unless `pid` is a process that can be sampled. Returns
// the id of the process, if that was a thread's.
pid_t require_attachable(pid_t pid);

}  // namespace spinpark::profiler
