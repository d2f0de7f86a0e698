// What loading the preload adds to the life of a program that does next to nothing.
#include <fcntl.h>
#include <spawn.h>
#include <sys/wait.h>

#include <algorithm>
#include <array>
#include <stdexcept>

#include "catalog.hpp"
#include "work.hpp"

namespace bench {
namespace {

constexpr const char* life_metric = "life_ns";
constexpr const char* extra_metric = "beyond_empty_library_ns";

// From spawn to exit, with `library` preloaded unless it is empty.
double time_one_process(std::string program, const std::string& library) {
  std::string preload = "LD_PRELOAD=" + library;
  const std::array<char*, 2> arguments{program.data(), nullptr};
  const std::array<char*, 2> environment{preload.data(), nullptr};
  const std::int64_t began = now_ns();
  pid_t child = 0;
  int status = 0;
  if (posix_spawn(&child, program.c_str(), nullptr, nullptr, arguments.data(),
                  environment.data()) != 0 ||
      waitpid(child, &status, 0) != child || status != 0) {
    throw std::runtime_error(program + " failed with " + preload);
  }
  return static_cast<double>(now_ns() - began);
}

double median_of(std::vector<double> values) {
  std::sort(values.begin(), values.end());
  return values[values.size() / 2];
}

// The loader splits LD_PRELOAD at blanks and colons, which the build's path may have.
std::string empty_library() {
  static const int descriptor = open(SPINPARK_BENCH_EMPTY_LIBRARY, O_RDONLY);
  if (descriptor < 0) throw std::runtime_error("cannot read " SPINPARK_BENCH_EMPTY_LIBRARY);
  const std::string path = SPINPARK_BENCH_EMPTY_LIBRARY;
  return path.find_first_of(" :") == std::string::npos
             ? path
             : "/proc/self/fd/" + std::to_string(descriptor);
}

// Takes turns with the empty library, since the difference is smaller than the machine's drift.
sample time_processes(const sample_settings& settings, const std::string& program,
                      const std::string& library) {
  const std::string empty = empty_library();
  std::vector<double> lives;
  std::vector<double> extras;
  const std::int64_t end = now_ns() + static_cast<std::int64_t>(settings.seconds * 1e9);
  do {
    lives.push_back(time_one_process(program, library));
    extras.push_back(lives.back() - time_one_process(program, empty));
  } while (now_ns() < end);
  const double life = median_of(lives);
  return {{rate_metric, 1e9 / life},
          {life_metric, life},
          {extra_metric, std::max(median_of(extras), 0.0)}};
}

workload start_up_of(const std::string& name, const std::string& description,
                     const std::string& program) {
  return {
      {name,
       description + " from spawn to exit",
       "empty-library",
       {{rate_metric, "runs/s", ""},
        {life_metric, "each", "ns"},
        {extra_metric, "beyond an empty library", "ns"}},
       {{.contestant = preload_name, .metric = extra_metric, .bound = 100'000, .at_most = true}}},
      {{glibc_name,
        [=](const sample_settings& settings) { return time_processes(settings, program, ""); }},
       {"empty-library",
        [=](const sample_settings& settings) {
          return time_processes(settings, program, empty_library());
        }},
       {preload_name,
        [=](const sample_settings& settings) {
          return time_processes(settings, program, settings.preload_path);
        },
        true}}};
}

// The preload skips most of its start-up in a program that imports none of its functions.
std::vector<workload> start_up_workloads() {
  return {
      start_up_of("start-up", "/bin/true", "/bin/true"),
      start_up_of("start-up-locking", "a program that takes one lock,", SPINPARK_BENCH_ONE_LOCK)};
}

const family start_up_family(16, start_up_workloads);

}  // namespace
}  // namespace bench
