// The example server, under Redis's own clients.
#include <string>

#include "fixture.hpp"
#include "sockets.hpp"
#include "support/process.hpp"

namespace test {
namespace {

constexpr int many = fibers_are_costly ? 200 : 5000;

class running_server {
 public:
  explicit running_server(std::vector<std::string> settings)
      : process_({.arguments = with_program(std::move(settings))}) {
    wait_until(
        [&] { return !process_.err_so_far().empty() || process_.out_so_far().ends_with('\n'); });
    const std::string greeting = process_.out_so_far();
    REQUIRE_MESSAGE(!greeting.empty(), process_.err_so_far());
    port_ = static_cast<std::uint16_t>(std::stoi(greeting.substr(greeting.find(':') + 1)));
  }

  outcome client(const char* program, std::vector<std::string> arguments) const {
    arguments.insert(arguments.begin(), {program, "-h", "127.0.0.1", "-p", std::to_string(port_)});
    return run({.arguments = std::move(arguments)});
  }

  std::string ask(std::vector<std::string> words) const {
    const std::string reply = client("redis-cli", std::move(words)).out;
    return reply.substr(0, reply.find('\n'));
  }

  [[nodiscard]] descriptor open(const std::string& request) const {
    descriptor socket = make_tcp_socket();
    loopback_address address(port_);
    REQUIRE(connect(socket, address.get(), address.length) == 0);
    CHECK(send(socket, request.data(), request.size(), MSG_NOSIGNAL) == request.size());
    return socket;
  }

  void stop() {
    kill(process_.id(), SIGTERM);
    const outcome result = process_.finish();
    CHECK(result.status == 0);
    CHECK(result.err == "");
  }

 private:
  static std::vector<std::string> with_program(std::vector<std::string> settings) {
    settings.insert(settings.begin(), {SERVER, "0"});
    return settings;
  }

  process process_;
  std::uint16_t port_ = 0;
};

TEST_CASE("the server answers redis-cli, and its thread expires keys" *
          doctest::test_suite("extended")) {
  running_server server({"2"});
  CHECK(server.ask({"set", "two words", "a value"}) == "OK");
  CHECK(server.ask({"get", "two words"}) == "a value");
  CHECK(server.ask({"incr", "two words"}).starts_with("ERR the value is not a number"));
  CHECK(server.ask({"incr", "count"}) == "1");
  CHECK(server.ask({"del", "count"}) == "1");
  CHECK(server.ask({"flushall"}).starts_with("ERR the commands are"));
  CHECK(server.ask({"set", "brief", "x", "px", "-1"}).starts_with("ERR PX"));
  CHECK(server.ask({"set", "lasting", "x", "px", "3600000"}) == "OK");
  CHECK(server.ask({"set", "brief", "x", "px", "5"}) == "OK");
  wait_until([&] { return server.ask({"dbsize"}) == "2"; });
  CHECK(server.ask({"get", "brief"}) == "");

  CHECK(receive(server.open("PING\nPING\r\n"), 14) == "+PONG\r\n+PONG\r\n");
  CHECK(receive(server.open("*1\r\n$99999999999\r\n"), 100).starts_with("-ERR expected $"));
  server.stop();
  CHECK(run({.arguments = {SERVER, "70000"}}).err.starts_with("usage"));
}

TEST_CASE("the server holds 5,000 connections, and shuts down with them open" *
          doctest::test_suite("extended")) {
  require_descriptors(many + 100);
  for (const std::vector<std::string>& settings :
       std::vector<std::vector<std::string>>{{"1"}, {"2", "epoll"}, {"8"}, {"64", "epoll"}}) {
    running_server server(settings);
    std::vector<descriptor> clients;
    clients.reserve(many);
    int greeted = 0;
    for (int index = 0; index < many; ++index) {
      clients.push_back(server.open("PING\r\n"));
      // Waiting now and then keeps the listener's backlog from overflowing.
      if (index % 100 != 99) continue;
      for (auto each = clients.end() - 100; each != clients.end(); ++each) {
        greeted += receive(*each, 7) == "+PONG\r\n" ? 1 : 0;
      }
    }
    CHECK(greeted == many);
    CHECK(server.ask({"info"}) == "connected_clients:" + std::to_string(many + 1));
    server.stop();
    CHECK(receive(clients.front(), 1) == "");
  }
}

TEST_CASE("the server counts every request from redis-benchmark on 5,000 connections" *
          doctest::test_suite("extended")) {
  require_descriptors(many + 100);
  for (const std::vector<std::string>& settings :
       std::vector<std::vector<std::string>>{{"2"}, {"2", "epoll"}}) {
    running_server server(settings);
    const std::string requests = std::to_string(2 * many);
    const outcome load = server.client(
        "redis-benchmark", {"-q", "-c", std::to_string(many), "-n", requests, "incr", "hits"});
    CHECK_MESSAGE(load.status == 0, load.err);
    CHECK(server.ask({"get", "hits"}) == requests);
    server.stop();
  }
}

}  // namespace
}  // namespace test
