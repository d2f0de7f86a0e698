// A key-value server on loopback that Redis clients can use: a fiber for each connection, and a
// plain thread that expires keys from the same table.
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/resource.h>
#include <algorithm>
#include <atomic>
#include <cctype>
#include <csignal>
#include <iostream>
#include <span>
#include <thread>

#include <spinpark/sched.hpp>

#include "connection.hpp"
#include "table.hpp"

namespace key_value {
namespace {

namespace sched = spinpark::sched;

std::string number_reply(auto number) { return ':' + std::to_string(number) + "\r\n"; }
std::string error_reply(const std::string& why) { return "-ERR " + why + "\r\n"; }
std::string string_reply(const std::optional<std::string>& text) {
  return text ? '$' + std::to_string(text->size()) + "\r\n" + *text + "\r\n" : "$-1\r\n";
}

bool is_word(std::string_view given, std::string_view capitals) {
  return std::ranges::equal(given, capitals, {},
                            [](unsigned char letter) { return std::toupper(letter); });
}

class server {
 public:
  server(std::size_t workers, sched::io_backend backend) : pool_(workers, {.backend = backend}) {}

  [[nodiscard]] sched::io_backend backend() const { return pool_.backend(); }

  void start(int listener) {
    pool_.spawn([this, listener](const std::stop_token& stop) { accept_all(listener, stop); })
        .detach();
  }

 private:
  void accept_all(int listener, const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      const auto [socket, error] = sched::accept(listener, stop);
      try {
        if (error) throw std::system_error(error, "accept");
        pool_.spawn([this](connection client) { serve(client); }, connection(socket)).detach();
      } catch (const std::system_error& failure) {
        // Out of descriptors or stacks, until some client leaves.
        if (!stop.stop_requested()) std::cerr << "key-value-server: " << failure.what() << '\n';
        sched::sleep_for(std::chrono::milliseconds(100), stop);
      }
    }
  }

  void serve(connection& client) {
    ++clients_;
    try {
      try {
        for (;;) client.reply(answer(client.read_command()));
      } catch (const protocol_error& failure) {
        client.reply(error_reply(failure.what()));
        client.flush();
      }
    } catch (const disconnected&) {
    }
    --clients_;
  }

  std::string answer(std::vector<std::string> words) {
    if (words.empty()) return {};
    const auto is = [&](std::string_view command, std::size_t arguments) {
      return words.size() == arguments + 1 && is_word(words[0], command);
    };
    if (is("PING", 0)) return "+PONG\r\n";
    if (is("GET", 1)) return string_reply(table_.get(words[1]));
    if (is("DEL", 1)) return number_reply(table_.erase(words[1]) ? 1 : 0);
    if (is("DBSIZE", 0)) return number_reply(table_.size());
    if (is("INFO", 0)) return string_reply("connected_clients:" + std::to_string(clients_) + '\n');
    if (is("INCR", 1)) {
      const std::optional<std::int64_t> number = table_.increment(words[1]);
      return number ? number_reply(*number)
                    : error_reply("the value is not a number that can grow");
    }
    if (is("SET", 2) || (is("SET", 4) && is_word(words[3], "PX"))) return set(words);
    return error_reply("the commands are PING, GET, SET [PX], DEL, INCR, DBSIZE and INFO");
  }

  std::string set(std::vector<std::string>& words) {
    table::clock::time_point expiry = table::never;
    if (words.size() > 3) {
      const std::chrono::milliseconds life(parse_integer(words[4]).value_or(0));
      if (life.count() <= 0 || life > std::chrono::years(100)) {
        return error_reply("PX takes milliseconds, from 1 to 100 years' worth");
      }
      expiry = table::clock::now() + life;
    }
    table_.set(words[1], std::move(words[2]), expiry);
    return "+OK\r\n";
  }

  table table_;
  std::atomic<int> clients_{0};
  std::jthread expirer_{[this](const std::stop_token& stop) { table_.expire_until(stop); }};
  sched::scheduler pool_;  // Last, so that its fibers end before what they use.
};

// Replaces a port of zero with the one that the kernel chose.
int listen_on_loopback(std::uint16_t& port) {
  sockaddr_in address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}};
  auto* name = reinterpret_cast<sockaddr*>(&address);
  socklen_t length = sizeof address;
  const int on = 1;
  const int listener = socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0);
  if (listener < 0 || setsockopt(listener, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on) != 0 ||
      setsockopt(listener, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on) != 0 ||
      bind(listener, name, length) != 0 || listen(listener, SOMAXCONN) != 0 ||
      getsockname(listener, name, &length) != 0) {
    throw std::system_error(errno, std::generic_category(), "port " + std::to_string(port));
  }
  port = ntohs(address.sin_port);
  return listener;
}

void allow_many_descriptors() {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
}

void run_until_signalled(std::uint16_t port, std::size_t workers, sched::io_backend backend) {
  sigset_t endings;
  sigemptyset(&endings);
  sigaddset(&endings, SIGINT);
  sigaddset(&endings, SIGTERM);
  pthread_sigmask(SIG_BLOCK, &endings, nullptr);  // Before any thread starts, so all inherit it.

  allow_many_descriptors();
  server running(workers, backend);
  running.start(listen_on_loopback(port));
  std::cout << "listening on 127.0.0.1:" << port << " with "
            << (running.backend() == sched::io_backend::epoll ? "epoll" : "io_uring") << std::endl;
  int ending = 0;
  sigwait(&endings, &ending);
}

}  // namespace
}  // namespace key_value

int main(int count, char** values) {
  using spinpark::sched::io_backend;
  const std::vector<std::string_view> arguments(values + 1, values + count);
  const auto number = [&](std::size_t index, std::int64_t otherwise) {
    if (index >= arguments.size()) return otherwise;
    return key_value::parse_integer(arguments[index]).value_or(-1);
  };
  const std::int64_t port = number(0, -1);
  const std::int64_t workers = number(1, std::max(1U, std::thread::hardware_concurrency()));
  const bool wants_epoll = arguments.size() == 3 && arguments[2] == "epoll";
  if (port < 0 || port > UINT16_MAX || workers < 1 || (arguments.size() > 2 && !wants_epoll)) {
    std::cerr << "usage: key-value-server PORT [WORKERS [epoll]]\nPort 0 picks a free one.\n";
    return 2;
  }
  try {
    key_value::run_until_signalled(static_cast<std::uint16_t>(port),
                                   static_cast<std::size_t>(workers),
                                   wants_epoll ? io_backend::epoll : io_backend::automatic);
  } catch (const std::exception& failure) {
    std::cerr << "key-value-server: " << failure.what() << '\n';
    return 1;
  }
}
