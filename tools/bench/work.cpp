#include "work.hpp"

#include <algorithm>
#include <array>

namespace bench {

[[gnu::noinline]] std::uint64_t work(std::uint64_t value, std::uint64_t steps) {
  for (std::uint64_t step = 0; step < steps; ++step) {
    value = value * 0x9e3779b97f4a7c15U + 1;
    asm volatile("" : "+r"(value));  // Keeps the compiler from folding or dropping steps.
  }
  return value;
}

double calibrate_work_steps_per_ns() {
  // The median of many short runs is not moved by the few that are preempted.
  constexpr std::uint64_t steps = 100'000;
  std::array<std::int64_t, 101> lengths{};
  std::uint64_t value = 0;
  for (std::int64_t& length : lengths) {
    const std::int64_t began = now_ns();
    value = work(value, steps);
    length = now_ns() - began;
  }
  std::sort(lengths.begin(), lengths.end());
  return static_cast<double>(steps) / static_cast<double>(lengths[lengths.size() / 2]);
}

}  // namespace bench
