// All that a seed decides about a round. The kernel still decides the order of the threads.
#pragma once

#include <array>
#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "scene.hpp"

namespace soak {

// Consecutive seeds go through the scenes in turn.
std::size_t scene_count();

struct plan {
  explicit plan(std::uint64_t round_seed);

  [[nodiscard]] bool has(unsigned trait) const { return (type.traits & trait) != 0; }
  [[nodiscard]] std::string description() const;

  std::uint64_t seed;
  scene_type type;
  const char* policy = "adaptive";
  int cpus = 0;
  int cpus_believed = 0;  // What the engine is told, to take the paths of a large machine.
  int actors = 0;
  int fibers = 0;  // Of the actors.
  int workers = 0;
  bool uses_epoll = false;
  int steps = 0;
  int dawdle_rate = 0;
  int fork_rate = 0;
  bool churns = false;  // Every burst has new threads.
  bool signals = false;
  bool cancels = false;
  fault_rates faults;
};

// The first round from `seed` on in which several threads queue for the named scene's lock, and
// only a wake-up ends a sleep. It has all its wake-ups lost.
std::optional<plan> plan_a_hang(std::string_view scene_name, std::uint64_t seed);

// Plays the round in this process. On success it prints one line of `round_figures` counts.
void play_round(const plan& round);

inline constexpr std::array round_figures{
    "steps",           "bursts",  "delays",        "stalls", "spurious returns",
    "failed mappings", "signals", "cancellations", "forks",  "waiters passed"};

}  // namespace soak
