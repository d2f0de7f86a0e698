// The machines that can be simulated. docs/simulator.md says where each figure comes from.
#pragma once

#include <span>
#include <string_view>

namespace simulator {

// Times are in nanoseconds.
struct hardware {
  std::string_view name;
  int sockets;
  int domains_per_socket;  // A domain is the cores that share a last-level cache.
  int cores_per_domain;
  int cpus_per_core;

  double atomic;  // A read-modify-write on a line that the core owns.
  double pause;
  double clock_read;
  double sibling_slowdown;  // Of work, while the core's other hardware thread works too.

  // Fetching a line from the same core, the same domain, the same socket and another socket.
  double sibling_transfer;
  double near_transfer;
  double domain_transfer;
  double socket_transfer;
  // The part of a transfer's time for which the line can serve nobody else: when it changes owner,
  // and when it only gains one more reader.
  double owner_occupancy;
  double reader_occupancy;

  double system_call;
  double wake;          // The waker's time, for each thread woken.
  double wake_latency;  // From then until the thread runs, on a CPU that was idle.
  double context_switch;
  double time_slice;

  double lockhammer_overhead = 0;  // Its wall time includes ending and joining the threads.

  [[nodiscard]] int domains() const { return sockets * domains_per_socket; }
  [[nodiscard]] int cores() const { return domains() * cores_per_domain; }
  [[nodiscard]] int cpus() const { return cores() * cpus_per_core; }
  [[nodiscard]] hardware scaled(double futex_factor, double transfer_factor) const;
};

struct parameter {
  std::string_view name;
  double hardware::*value;
};

std::span<const hardware> machines();
std::span<const parameter> parameters();

// These throw std::invalid_argument, with the names that there are.
const hardware& machine_named(std::string_view name);
const parameter& parameter_named(std::string_view name);

}  // namespace simulator
