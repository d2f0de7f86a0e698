// A library that contends in its constructor and its destructor.
#include <cstdio>

#include "../workout.hpp"

namespace {

void report(const char* moment) {
  const bool worked = test::workout().run() && test::use_forwarded_objects();
  dprintf(STDOUT_FILENO, "%s %s\n", moment, worked ? "worked" : "failed");
}

[[gnu::constructor]] void on_load() { report("constructor"); }
[[gnu::destructor]] void on_unload() { report("destructor"); }

}  // namespace

// Lets libc load it as a module of iconv.
extern "C" int gconv() { return 1; }
