// Clocks, and CPU work of a known length to put inside and outside a lock.
#pragma once

#include <cstdint>
#include <ctime>

namespace bench {

inline std::int64_t now_ns(clockid_t clock = CLOCK_MONOTONIC) {
  timespec time{};
  clock_gettime(clock, &time);
  return time.tv_sec * 1'000'000'000 + time.tv_nsec;
}

// A chain of dependent multiplications. Feed each result to the next call, or the processor
// overlaps them. Out of line, so that every contestant runs the same instructions.
std::uint64_t work(std::uint64_t value, std::uint64_t steps);

double calibrate_work_steps_per_ns();

}  // namespace bench
