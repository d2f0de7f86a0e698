// Real programs give the same output under the preload: with each policy, and beside each
// allocator.
#include <doctest/doctest.h>
#include <netinet/in.h>
#include <sys/socket.h>

#include <cstdlib>
#include <functional>
#include <sstream>

#include "support/process.hpp"
#include "support/statistics.hpp"
#include "support/threads.hpp"

using namespace test;

namespace {

using settings = std::vector<std::string>;
using program = std::function<outcome(const settings&)>;
using proof_of_preload = bool (*)(const std::string& errors);

std::vector<settings> ways_to_preload() {
  const std::string preload = PRELOAD_PATH;
  std::vector<settings> ways;
  const auto add = [&](const std::string& policy, const std::string& first,
                       const std::string& second) {
    ways.push_back(
        {"SPINPARK_STATS=1", "SPINPARK_POLICY=" + policy, "LD_PRELOAD=" + first + ' ' + second});
  };
  for (const char* policy : {"adaptive", "fair", "park"}) add(policy, preload, "");
  // The loader finds these by name, wherever the system keeps them.
  for (const char* allocator :
       {"libjemalloc.so.2", "libtcmalloc_minimal.so.4", "libmimalloc.so.2"}) {
    add("adaptive", preload, allocator);
    add("adaptive", allocator, preload);
  }
  return ways;
}

bool waited_on_our_conditions(const std::string& errors) {
  return statistic(errors, "cond_waits") > 0;
}

void check_same_output(const program& run_with, proof_of_preload proof = waited_on_our_conditions) {
  const outcome plain = run_with({"LD_PRELOAD"});
  REQUIRE_MESSAGE(plain.status == 0, plain.err);
  REQUIRE_FALSE(plain.out.empty());
  // All at once, so that their threads are preempted more.
  const std::vector<settings> ways = ways_to_preload();
  run_threads(static_cast<int>(ways.size()), [&](int index) {
    const settings& way = ways[static_cast<std::size_t>(index)];
    const outcome preloaded = run_with(way);
    INFO(way[1], " ", way[2], "\n", preloaded.err.substr(0, 2000));
    CHECK(preloaded.status == 0);
    CHECK(preloaded.out.compare(plain.out) == 0);  // Not ==, which would print megabytes.
    CHECK(preloaded.err.find("cannot be preloaded") == std::string::npos);
    CHECK(proof(preloaded.err));
  });
}

program program_of(const command& base) {
  return [base](const settings& way) {
    command whole = base;
    whole.environment.insert(whole.environment.end(), way.begin(), way.end());
    return run(whole);
  };
}

std::string random_lines(int count, unsigned seed) {
  std::string text;
  for (int line = 0; line < count; ++line) text.append(std::to_string(rand_r(&seed))) += '\n';
  return text;
}

std::string empty_folder(const std::string& name) {
  std::string path = SCRATCH_FOLDER "/" + name;
  REQUIRE(run({.arguments = {"rm", "-rf", path}}).status == 0);
  REQUIRE(run({.arguments = {"mkdir", path}}).status == 0);
  return path;
}

// Sends `requests` to a memcached on loopback, and returns all its replies.
std::string ask_memcached(std::uint16_t port, std::string requests) {
  requests += "quit\r\n";
  const int connection = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  const sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
  CHECK(connect(connection, reinterpret_cast<const sockaddr*>(&address), sizeof address) == 0);
  std::thread sender([&] {
    CHECK(send(connection, requests.data(), requests.size(), MSG_NOSIGNAL) == std::ssize(requests));
  });
  std::string replies;
  std::array<char, 16384> block{};
  for (ssize_t size = 1; size > 0;) {
    size = recv(connection, block.data(), block.size(), 0);
    if (size > 0) replies.append(block.data(), static_cast<std::size_t>(size));
  }
  sender.join();
  close(connection);
  return replies;
}

// Each client has keys of its own, and all raise one counter.
std::string load_memcached(std::uint16_t port) {
  constexpr int clients = 8;
  ask_memcached(port, "set counter 0 0 1\r\n0\r\n");
  std::array<std::string, clients> replies;
  run_threads(clients, [&](int client) {
    std::ostringstream requests;
    for (int round = 1000; round < 3000; ++round) {
      const int key = client * 100 + round % 100;
      requests << "set " << key << " 0 0 4\r\n" << round << "\r\n";
      requests << "incr counter 1 noreply\r\nget " << key << "\r\n";
    }
    replies.at(static_cast<std::size_t>(client)) = ask_memcached(port, requests.str());
  });
  std::string all = ask_memcached(port, "get counter\r\n");
  CHECK(all == "VALUE counter 0 5\r\n16000\r\nEND\r\n");
  for (const std::string& text : replies) all += text;
  return all;
}

outcome run_memcached(const std::string& folder, settings way) {
  // The kernel picks the port, and memcached writes it to this file.
  const std::string port_file = folder + '/' + std::to_string(gettid());
  way.push_back("MEMCACHED_PORT_FILENAME=" + port_file);
  process server({.arguments = {"memcached", "--listen=127.0.0.1", "--port=-1", "--udp-port=0",
                                "--threads=4", "--user=root"},  // Ignored unless we are root.
                  .environment = way});
  std::string label;
  std::uint16_t port = 0;
  siginfo_t end{};
  wait_until([&] {
    std::ifstream(port_file) >> label >> label >> port;
    waitid(P_PID, static_cast<id_t>(server.id()), &end, WEXITED | WNOHANG | WNOWAIT);
    return port != 0 || end.si_pid != 0;
  });
  const std::string replies = port == 0 ? "" : load_memcached(port);
  kill(server.id(), SIGTERM);
  outcome result = server.finish();
  result.out = replies;
  return result;
}

}  // namespace

TEST_CASE("Python threads") {
  check_same_output(program_of({.arguments = {"/usr/bin/python3", SOURCE_FOLDER "/pipeline.py"}}));
}

TEST_CASE("a JVM") {
  const std::string classes = empty_folder("classes");
  const outcome compiled =
      run({.arguments = {"javac", "-d", classes, SOURCE_FOLDER "/Pipeline.java"},
           .environment = {"LD_PRELOAD=" PRELOAD_PATH}});
  REQUIRE_MESSAGE(compiled.status == 0, compiled.err);
  check_same_output(program_of(
      {.arguments = {"java", "-Xmx64m", "-XX:TieredStopAtLevel=1", "-cp", classes, "Pipeline"}}));
}

TEST_CASE("zstd -T4") {
  check_same_output(program_of(
      {.arguments = {"zstd", "-1", "-T4", "-B512K", "-c"}, .input = random_lines(500'000, 1)}));
}

TEST_CASE("sort --parallel") {
  // sort closes its error stream before the statistics are due, so the loader is our witness.
  check_same_output(program_of({.arguments = {"sort", "--parallel=4", "--buffer-size=64M"},
                                .environment = {"LC_ALL=C", "LD_DEBUG=bindings"},
                                .input = random_lines(300'000, 2)}),
                    [](const std::string& errors) {
                      return errors.find("sort [0] to " PRELOAD_PATH
                                         " [0]: normal symbol `pthread_cond_signal'") !=
                             std::string::npos;
                    });
}

TEST_CASE("git") {
  const std::string repository = empty_folder("repository");
  const auto shell = [&](const std::string& script) {
    return command{.arguments = {"sh", "-ec", script},
                   .environment = {"GIT_DIR=.git", "GIT_WORK_TREE=.", "GIT_INDEX_FILE",
                                   "GIT_CONFIG_GLOBAL=/dev/null", "GIT_CONFIG_NOSYSTEM=1"},
                   .directory = repository};
  };
  for (unsigned file = 0; file < 200; ++file) {
    std::ofstream(repository + '/' + std::to_string(file))
        << random_lines(200, file % 10) << random_lines(20, file);
  }
  const outcome created = run(shell(
      "git init -q; git add .; git -c user.name=test -c user.email=test@invalid commit -qm files"));
  REQUIRE_MESSAGE(created.status == 0, created.err);
  check_same_output(
      program_of(shell("git pack-objects -q --all --threads=4 --stdout >.git/$$.pack\n"
                       "git index-pack --threads=4 .git/$$.pack >/dev/null\n"
                       "git show-index <.git/$$.idx | cut -d' ' -f2\n"
                       "git grep --threads=4 77 HEAD")),
      [](const std::string& errors) { return statistic(errors, "contended") >= 0; });
}

TEST_CASE("memcached under load") {
  const std::string folder = empty_folder("memcached");
  check_same_output([&](const settings& way) { return run_memcached(folder, way); });
}
