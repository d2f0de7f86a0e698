// The soak's report of a hang, made to appear by losing wake-ups.
#include <doctest/doctest.h>

#include <cstdint>
#include <map>
#include <set>
#include <sstream>

#include "support/environment.hpp"
#include "support/process.hpp"

namespace {

struct report {
  explicit report(const std::string& text) {
    std::istringstream lines(text);
    for (std::string line; std::getline(lines, line);) read(line);
  }

  void read(const std::string& line) {
    std::uintptr_t address = 0;
    std::uintptr_t ahead = 0;
    int actor = 0;
    const char* text = line.c_str();
    std::sscanf(text, "lock %lx", &lock);
    if (std::sscanf(text, "queue %lx", &address) == 1) queues.push_back(address);
    if (std::sscanf(text, " node %lx behind %lx, state %*x: actor %d", &address, &ahead, &actor) ==
        3) {
      CHECK_MESSAGE(!followed.contains(address), "a node is listed after the one behind it");
      followed.insert(ahead);
      nodes.insert(address);
      if (line.ends_with(" waits")) waiters.insert(actor);
    }
    const int fields = std::sscanf(text, "actor %d, step %*d: asleep on %lx", &actor, &address);
    if (fields >= 1) unfinished.insert(actor);
    if (fields == 2) sleeps_on[actor] = address;
  }

  std::uintptr_t lock = 0;
  std::vector<std::uintptr_t> queues;
  std::set<std::uintptr_t> nodes;
  std::set<std::uintptr_t> followed;
  std::set<int> waiters;
  std::map<int, std::uintptr_t> sleeps_on;
  std::set<int> unfinished;
};

void check_hang_in(const std::string& scene) {
  const test::outcome ended = test::run({.arguments = {SOAK_PROGRAM, "hang", scene}});
  INFO(ended.out, ended.err);
  REQUIRE(ended.status == 1);
  const auto says = [&](const std::string& text) {
    return ended.out.find(text) != std::string::npos;
  };
  std::uint64_t seed = 0;
  REQUIRE(std::sscanf(ended.out.c_str(), "soak: from seed %lu", &seed) == 1);
  CHECK(says("the actors hang\n"));
  CHECK(says(" in seed " + std::to_string(seed) + ": " + scene));
  CHECK(says("tools/check soak 1 --repeat " + std::to_string(seed) + '\n'));

  const report seen(ended.out);
  REQUIRE(seen.queues.size() == 1);
  CHECK(seen.queues.front() - seen.lock < sizeof(pthread_mutex_t));
  CHECK(seen.waiters.size() >= 2);
  for (const int waiter : seen.waiters) CHECK(seen.unfinished.contains(waiter));

  // The kernel's account of the sleepers, which under an emulator is of the host's system calls.
  if (test::under_emulator) return;
  CHECK(seen.sleeps_on.size() >= 2);
  for (const auto& sleeper : seen.sleeps_on) {
    if (seen.nodes.contains(sleeper.second)) CHECK(seen.waiters.contains(sleeper.first));
  }
}

}  // namespace

TEST_CASE("a hang names its seed, and lists the stuck queue's waiters in order") {
  SUBCASE("linked") { check_hang_in("fair_mutex"); }
  SUBCASE("preloaded") { check_hang_in("pthread mutex"); }
}

TEST_CASE("a scene that cannot hang is refused") {
  for (const std::string scene : {"mcs_lock", "nothing"}) {
    const test::outcome ended = test::run({.arguments = {SOAK_PROGRAM, "hang", scene}});
    CHECK(ended.status == 2);
    CHECK(ended.err.ends_with("is named '" + scene + "'\n"));
  }
}
