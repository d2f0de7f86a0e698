// Running guest programs under the preload, on the libc that this run is for.
#pragma once

#include <doctest/doctest.h>
#include <cstdlib>
#include <string>
#include <vector>

#include "support/process.hpp"
#include "support/statistics.hpp"

namespace test {

inline const char* const with_statistics = "SPINPARK_STATS=1";

// The folder of a libc that is not the system's, or null.
inline const char* other_libc() { return secure_getenv("PRELOAD_TEST_LIBC"); }

inline std::vector<std::string> on_chosen_libc(std::vector<std::string> arguments) {
  if (const char* folder = other_libc()) {
    arguments.insert(arguments.begin(),
                     {folder + std::string("/ld-linux-x86-64.so.2"), "--library-path", folder});
  }
  return arguments;
}

// It must succeed. `settings` override this process's environment.
inline outcome run_preloaded(std::vector<std::string> arguments,
                             std::vector<std::string> settings = {}) {
  settings.insert(settings.begin(), "SPINPARK_STATS");
  outcome result =
      run({.arguments = on_chosen_libc(std::move(arguments)), .environment = std::move(settings)});
  CHECK_MESSAGE(result.status == 0, result.out, result.err);
  return result;
}

// Runs a scene of guests/guest.cpp.
inline outcome run_guest(std::vector<std::string> arguments,
                         std::vector<std::string> settings = {}) {
  arguments.insert(arguments.begin(), GUEST_PATH);
  return run_preloaded(std::move(arguments), std::move(settings));
}

inline std::string library_path(const std::string& name) {
  return LIBRARY_FOLDER "/lib" + name + ".so";
}

inline std::string loaded_before(const std::string& library) {
  return "LD_PRELOAD=" + library + ":" PRELOAD_PATH;
}
inline std::string loaded_after(const std::string& library) {
  return "LD_PRELOAD=" PRELOAD_PATH ":" + library;
}

inline bool has_stepped_aside(const std::string& statistics, const std::string& reason) {
  return statistics.find("policy=glibc reason=" + reason + ' ') != std::string::npos;
}

}  // namespace test
