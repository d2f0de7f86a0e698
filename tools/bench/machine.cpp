#include "machine.hpp"

#include <gnu/libc-version.h>
#include <sched.h>
#include <sys/utsname.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <fstream>

namespace bench {
namespace {

std::string processor_model() {
  std::ifstream cpuinfo("/proc/cpuinfo");
  for (std::string line; std::getline(cpuinfo, line);) {
    const std::size_t colon = line.find(": ");
    if (line.starts_with("model name") && colon != std::string::npos) return line.substr(colon + 2);
  }
  return "unknown";
}

}  // namespace

int usable_cpus() {
  std::array<cpu_set_t, 8> mask{};  // Room for the 8,192 CPUs that Linux supports.
  if (sched_getaffinity(0, sizeof mask, mask.data()) != 0) return 1;
  return CPU_COUNT_S(sizeof mask, mask.data());
}

int scaled_threads(int on_two_cpus) { return on_two_cpus * std::max(usable_cpus(), 2) / 2; }

std::map<std::string, std::string> describe_machine() {
  utsname system{};
  uname(&system);
  std::map<std::string, std::string> description{
      {"processor", processor_model()},  {"cpus", std::to_string(usable_cpus())},
      {"architecture", system.machine},  {"kernel", system.release},
      {"glibc", gnu_get_libc_version()}, {"spinpark", SPINPARK_BENCH_BUILD}};
  for (char** entry = environ; *entry != nullptr; ++entry) {
    const std::string variable = *entry;
    const std::size_t equals = variable.find('=');
    if (variable.starts_with("SPINPARK_")) {
      description[variable.substr(0, equals)] = variable.substr(equals + 1);
    }
  }
  return description;
}

}  // namespace bench
