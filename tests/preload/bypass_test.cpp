// Callers that ask libc itself for its functions, and later libraries that replace them.
#include "fixture.hpp"
#include "guest_process.hpp"

using namespace test;

TEST_CASE("there is no way round the preload, and each route stays on the tuned path") {
  for (const char* route : {"deepbind-now", "deepbind-lazy", "deepbind-from-threads", "origin",
                            "handle", "old-library-handle", "next", "namespace", "namespace-lazy",
                            "namespace-through-handle", "namespace-joined", "namespace-reopened"}) {
    INFO(std::string(route));
    run_preloaded({PLUGIN_HOST_PATH, route}, {"LD_PRELOAD"});
    const std::string counts = run_preloaded({PLUGIN_HOST_PATH, route}, {with_statistics}).err;
    INFO(counts);
    CHECK(std::count(counts.begin(), counts.end(), '\n') == 1);
    CHECK(counts.find("policy=" + policy()) != std::string::npos);
    CHECK(statistic(counts, "cond_waits") > 0);
    CHECK(statistic(counts, "forwarded") == 0);
  }
}

TEST_CASE("a C program's plugin may be the first to load libstdc++") {
  for (const char* route : {"deepbind-now", "deepbind-lazy", "namespace"}) {
    const outcome result = run_preloaded({C_PLUGIN_HOST_PATH, route}, {with_statistics});
    CHECK_MESSAGE(statistic(result.err, "cond_waits") > 0, std::string(route));
  }
}

// QEMU shows the program its own /proc/self/auxv only in later releases.
TEST_CASE("an IFUNC resolver may call dlsym before the preload has been relocated" *
          doctest::skip(under_emulator)) {
  CHECK(run_guest({"forwarded"}, {loaded_after(library_path("resolving_library"))}).out ==
        "resolver worked\n");
}

TEST_CASE("we step aside for a later library that replaces a lock function, and say so") {
  for (const std::string name : {"forwarder", "forwarder_with_old_hash"}) {
    const std::vector<std::string> settings{loaded_after(library_path(name)), with_statistics};
    CHECK(run_guest({"counted-calls"}, settings).out == "locks=13 unlocks=13 signals=13\n");
    const std::string counts = run_guest({"contend", "early"}, settings).err;
    CHECK_MESSAGE(has_stepped_aside(counts, "lib" + name + ".so"), counts);
    CHECK(statistic(counts, "contended") == 0);
    for (const char* route : {"deepbind-now", "handle", "namespace"}) {
      run_preloaded({PLUGIN_HOST_PATH, route}, settings);
    }
  }
}

#if defined(__x86_64__)
TEST_CASE("having stepped aside, we pass each name and version to its own next definition") {
  const std::string library = library_path("versioned_interposer");
  const std::string without_us = run_guest({"every-name"}, {"LD_PRELOAD=" + library}).out;
  CHECK(without_us == "new signal\nold signal\nlock\nmtx_trylock\n");
  CHECK(run_guest({"every-name"}, {loaded_after(library)}).out == without_us);
}
#endif

TEST_CASE("an interposer that asks the global scope for libc's version is not led back to itself") {
  for (const auto order : {loaded_before, loaded_after}) {
    CHECK(run_guest({"look-up-and-try"}, {order(library_path("dlsym_seeker"))}).out == "dlsym\n");
    CHECK(run_guest({"look-up-and-try"}, {order(library_path("lock_seeker"))}).out ==
          "dlsym\npthread_mutex_trylock\n");
  }
}

TEST_CASE("a preload that is opened late leaves every lock to glibc") {
  const outcome result = run_preloaded({PLUGIN_HOST_PATH, "late-preload", PRELOAD_PATH},
                                       {"LD_PRELOAD", with_statistics});
  CHECK_MESSAGE(has_stepped_aside(result.err, "loaded-after-libc"), result.err);
}
