// The simulated machine, as its observer sees it. A process has one, and boots it once.
#pragma once

#include <cstdint>
#include <functional>

#include "hardware.hpp"

namespace simulator {

inline constexpr int most_threads = 4096;
inline constexpr double tick = 4e6;  // Of the scheduler, in nanoseconds.

enum class placement {
  scheduled,  // Spread over the machine at first, and then moved as Linux might.
  pinned,     // In order: both hardware threads of a core, then the next core.
};

struct totals {
  double cpu_time = 0;
  std::uint64_t transfers = 0;
  std::uint64_t futex_calls = 0;
  std::uint64_t sleeps = 0;
  std::uint64_t steps = 0;  // The simulator's own effort: its switches between threads.
};

void boot(const hardware& machine, unsigned seed);
void start_threads(int count, placement where, std::function<void()> body);

// Returns false if no thread will ever run again.
bool run_until(double time);

totals totals_so_far();

}  // namespace simulator
