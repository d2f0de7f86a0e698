#include "hardware.hpp"

#include "named.hpp"

namespace simulator {

std::span<const hardware> machines() {
  // The columns are in the order of the members, a group for each of their paragraphs.
  // clang-format off
  static constexpr hardware all[] = {
    {"x86-1",     1, 8,  4, 2,   8,  3, 25, 1.1,   23, 75, 253, 253, 0.73, 0.20,    77, 2600, 3000, 1000, 3e6,   79e3},
    {"x86-2",     1, 1, 24, 2,   6, 40, 20, 1.0,   13, 55,  55,  55, 0.82, 0.35,    77, 2600, 3000, 1000, 3e6,   50e3},
    {"x86-3",     2, 1, 22, 2,   6,  4, 20, 1.2,   10, 63,  63, 115, 0.82, 0.16,    77, 2600, 3000, 1000, 3e6,   70e3},
    {"folly",     2, 1, 14, 2,   6,  4, 20, 1.2,    8, 45,  45, 127, 0.82, 0.25,    77, 2600, 3000, 1000, 3e6},
    {"epyc",      2, 6,  8, 2,   3, 20, 25, 1.2,   10, 23, 108, 198, 0.73, 0.20,    77, 2600, 3000, 1000, 3e6},
    {"graviton3", 1, 1, 64, 1,   6, 12, 30, 1.0,    0, 46,  46,  46, 0.82, 0.25,    77, 2600, 3000, 1000, 3e6},
    {"two-core",  1, 1,  2, 1,   5, 19, 27, 1.0,    0, 55,  55,  55, 0.35, 0.3,  1100, 3000, 3000, 1200, 1.4e6},
  };
  // clang-format on
  return all;
}

std::span<const parameter> parameters() {
  static constexpr parameter all[] = {{"atomic", &hardware::atomic},
                                      {"pause", &hardware::pause},
                                      {"clock_read", &hardware::clock_read},
                                      {"sibling_slowdown", &hardware::sibling_slowdown},
                                      {"sibling_transfer", &hardware::sibling_transfer},
                                      {"near_transfer", &hardware::near_transfer},
                                      {"domain_transfer", &hardware::domain_transfer},
                                      {"socket_transfer", &hardware::socket_transfer},
                                      {"owner_occupancy", &hardware::owner_occupancy},
                                      {"reader_occupancy", &hardware::reader_occupancy},
                                      {"system_call", &hardware::system_call},
                                      {"wake", &hardware::wake},
                                      {"wake_latency", &hardware::wake_latency},
                                      {"context_switch", &hardware::context_switch},
                                      {"time_slice", &hardware::time_slice},
                                      {"lockhammer_overhead", &hardware::lockhammer_overhead}};
  return all;
}

const hardware& machine_named(std::string_view name) {
  const bool is_ours = name == "this" || name == "this-machine";
  return find_named(machines(), is_ours ? "two-core" : name, "machine");
}

const parameter& parameter_named(std::string_view name) {
  return find_named(parameters(), name, "parameter");
}

hardware hardware::scaled(double futex_factor, double transfer_factor) const {
  hardware result = *this;
  for (double* cost :
       {&result.system_call, &result.wake, &result.wake_latency, &result.context_switch}) {
    *cost *= futex_factor;
  }
  for (double* cost : {&result.near_transfer, &result.domain_transfer, &result.socket_transfer}) {
    *cost *= transfer_factor;
  }
  return result;
}

}  // namespace simulator
