// Making the kernel refuse calls, as a container or an older kernel would.
#pragma once

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <cstddef>
#include <cstdint>
#include <initializer_list>
#include <vector>

namespace test {

// Gives the `calls` one verdict and all others another, for this thread and those that it starts.
// Returns false where filters are not available, as under an emulator.
inline bool filter_calls(std::initializer_list<long> calls, std::uint32_t verdict,
                         std::uint32_t otherwise = SECCOMP_RET_ALLOW) {
  std::vector<sock_filter> steps{BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr))};
  for (const long call : calls) {
    steps.push_back(BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, static_cast<std::uint32_t>(call), 0, 1));
    steps.push_back(BPF_STMT(BPF_RET | BPF_K, verdict));
  }
  steps.push_back(BPF_STMT(BPF_RET | BPF_K, otherwise));
  const sock_fprog program{static_cast<unsigned short>(steps.size()), steps.data()};
  return prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
         prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &program) == 0;
}

inline bool refuse_calls(std::initializer_list<long> calls, int error) {
  return filter_calls(calls, SECCOMP_RET_ERRNO | static_cast<std::uint32_t>(error));
}

// A probe's exit status when it could not install its filter.
inline constexpr int no_filters = 77;

}  // namespace test
