// What debuggers and tracers see: the pretty-printers, the probes, and stacks through our frames.
#include "recording.hpp"

using namespace test;

namespace {

// Runs the guest under GDB, preloaded, with the printers loaded.
std::string debug(std::vector<std::string> guest, const std::vector<std::string>& commands) {
  std::vector<std::string> arguments{"gdb",
                                     "-batch",
                                     "-nx",
                                     "-x",
                                     PRINTERS_PATH,
                                     "-ex",
                                     "set environment LD_PRELOAD " PRELOAD_PATH};
  for (const std::string& step : commands) arguments.insert(arguments.end(), {"-ex", step});
  arguments.emplace_back("--args");
  arguments.insert(arguments.end(), guest.begin(), guest.end());
  const outcome result = run({arguments, {"DEBUGINFOD_URLS"}});
  return result.out + result.err;
}

std::string without_thread_ids(std::string text) {
  for (std::size_t start = 0; (start = text.find(" (LWP ", start)) != std::string::npos;) {
    text.erase(start, text.find(')', start) + 1 - start);
  }
  return text;
}

}  // namespace

TEST_CASE("the printers show each lock's owner and queue") {
  const std::string shown = without_thread_ids(
      debug({DEBUGGED_PATH},
            {"break scene_is_set", "run", "print linked", "print idle", "print standard",
             "print recursive", "print shared", "print permit", "print rwlock", "print spin"}));
  CHECK(mentions(shown, {"$1 = <held by thread 1; queue: thread 2, thread 3>", "$2 = <free>",
                         "_M_mutex = <held by thread 1; queue: thread 4>",
                         "$4 = <held by thread 1, 2 times; queue: thread 5>",
                         "$5 = <1 reading; queue: thread 6>", "$6 = <0 permits; queue: thread 7>",
                         "$7 = <held exclusively by thread 1; readers: thread 8>",
                         "$8 = <held by thread 1>"}));
}

TEST_CASE("the probes fire in order, with the time waited, under a whole stack") {
  const std::string report = "printf \"waited 5 ms: %d\\n\", $_probe_arg1 >= 5000000";
  for (const std::string scenario : {"timeout/std", "timeout/linked"}) {
    // The guest may be held up between setting its deadline and waiting, so we supply the 5 ms.
    const std::string shown =
        debug({OPTIMIZED_PATH, scenario},
              {"break main", "run", "tbreak -probe-stap spinpark:contended", "continue", report,
               "shell sleep 0.005", "tbreak -probe-stap spinpark:timeout", "continue", report,
               "backtrace"});
    CHECK(mentions(shown, {"waited 5 ms: 0", "waited 5 ms: 1", "lock_contended", "start_thread"}));
  }
  const std::string shown =
      debug({OPTIMIZED_PATH, "busy/std"},
            {"break main", "run", "tbreak -probe-stap spinpark:park", "continue",
             "set $lock = $_probe_arg0", "tbreak -probe-stap spinpark:wake", "continue",
             "tbreak -probe-stap spinpark:acquired", "continue", report,
             "printf \"same lock: %d\\n\", $lock == $_probe_arg0", "backtrace"});
  CHECK(mentions(shown, {"waited 5 ms: 1", "same lock: 1", "victim"}));
}
