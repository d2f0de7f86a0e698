// Echo over loopback: a fiber for each end of each connection, against a thread for each.
#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/epoll.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>
#include <array>
#include <span>
#include <stdexcept>
#include <system_error>

#include "task_trial.hpp"

namespace bench {
namespace {

namespace sched = spinpark::sched;

constexpr int connections = 1000;
using message = std::array<char, 64>;

int checked(long result, const char* what) {
  if (result < 0) throw std::system_error(errno, std::generic_category(), what);
  return static_cast<int>(result);
}

// The servers' ends first, then the clients'. The process's exit closes them.
std::vector<int> connect_on_loopback() {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);

  sockaddr_in address{AF_INET, 0, {htonl(INADDR_LOOPBACK)}, {}};
  auto* name = reinterpret_cast<sockaddr*>(&address);
  socklen_t length = sizeof address;
  const int listener = checked(socket(AF_INET, SOCK_STREAM, 0), "socket");
  checked(bind(listener, name, length), "bind");
  checked(listen(listener, 1), "listen");
  checked(getsockname(listener, name, &length), "getsockname");
  std::vector<int> ends(2 * connections);
  for (std::size_t index = 0; index < connections; ++index) {
    ends[connections + index] = checked(socket(AF_INET, SOCK_STREAM, 0), "socket");
    checked(connect(ends[connections + index], name, length), "connect");
    ends[index] = checked(accept(listener, nullptr, nullptr), "accept");
  }
  for (const int end : ends) {
    const int on = 1;
    setsockopt(end, IPPROTO_TCP, TCP_NODELAY, &on, sizeof on);
  }
  return ends;
}

// Each returns the bytes transferred.
struct thread_sockets : plain_threads {
  static std::size_t receive(int socket, std::span<char> into) {
    return static_cast<std::size_t>(checked(recv(socket, into.data(), into.size(), 0), "recv"));
  }
  static std::size_t transmit(int socket, std::span<const char> bytes) {
    return static_cast<std::size_t>(checked(send(socket, bytes.data(), bytes.size(), 0), "send"));
  }
};

template <sched::io_backend Backend>
struct fiber_sockets : spinpark_fibers<Backend> {
  static std::size_t receive(int socket, std::span<char> into) {
    return bytes_of(sched::recv(socket, into.data(), into.size()));
  }
  static std::size_t transmit(int socket, std::span<const char> bytes) {
    return bytes_of(sched::send(socket, bytes.data(), bytes.size()));
  }
  static std::size_t bytes_of(const sched::transfer_result& result) {
    if (result.error) throw std::system_error(result.error);
    return result.bytes;
  }
};

template <class Sockets>
void serve(int socket) {
  message buffer{};
  while (const std::size_t size = Sockets::receive(socket, buffer)) {
    Sockets::transmit(socket, std::span(buffer).first(size));
  }
}

template <class Sockets>
void expect_echo(int socket, const message& sent) {
  message echoed{};
  for (std::span<char> rest = echoed; !rest.empty();) {
    const std::size_t size = Sockets::receive(socket, rest);
    if (size == 0) break;
    rest = rest.subspan(size);
  }
  if (echoed != sent) throw std::runtime_error("the echo differs from what was sent");
}

template <class Sockets>
sample echo_both_ends(const sample_settings& settings) {
  const std::vector<int> ends = connect_on_loopback();
  task_trial trial(2 * connections);
  return trial.run<Sockets>(settings, 2, [&](int task) {
    const int socket = ends[static_cast<std::size_t>(task)];
    if (task < connections) return serve<Sockets>(socket);
    for (message sent{1}; trial.running(); trial.count_operation(task)) {
      ++sent.back();
      Sockets::transmit(socket, sent);
      expect_echo<Sockets>(socket, sent);
    }
    shutdown(socket, SHUT_WR);
  });
}

// Keeps one message in flight on every connection, from one thread.
void drive_clients(std::span<const int> sockets, task_trial& trial) {
  const message sent{1};
  const int events = checked(epoll_create1(0), "epoll_create1");
  for (const int socket : sockets) {
    epoll_event interest{EPOLLIN, {.fd = socket}};
    checked(epoll_ctl(events, EPOLL_CTL_ADD, socket, &interest), "epoll_ctl");
    thread_sockets::transmit(socket, sent);
  }
  std::array<epoll_event, 256> ready{};
  while (trial.running()) {
    const int count = std::max(epoll_wait(events, ready.data(), ready.size(), -1), 0);
    for (const epoll_event& event : std::span(ready).first(static_cast<std::size_t>(count))) {
      expect_echo<thread_sockets>(event.data.fd, sent);
      trial.count_operation(0);
      thread_sockets::transmit(event.data.fd, sent);
    }
  }
  for (const int socket : sockets) shutdown(socket, SHUT_WR);
}

template <class Sockets>
sample echo_server_only(const sample_settings& settings) {
  const std::vector<int> ends = connect_on_loopback();
  task_trial trial(connections);
  const std::jthread client =
      std::jthread([&] { drive_clients(std::span(ends).subspan(connections), trial); });
  return trial.run<Sockets>(
      settings, 2, [&](int task) { serve<Sockets>(ends[static_cast<std::size_t>(task)]); });
}

std::vector<workload> echo_workloads() {
  using automatic = fiber_sockets<sched::io_backend::automatic>;
  using epoll = fiber_sockets<sched::io_backend::epoll>;
  const auto info = [](const char* name, const char* description) {
    return workload_info{name,
                         description,
                         "threads",
                         task_trial::columns(),
                         {{"spinpark-fibers", ratio_metric, 1.3}}};
  };
  return {{info("fiber-echo", "1000 connections, a task at each end, 2 workers"),
           {{"threads", echo_both_ends<thread_sockets>},
            {"spinpark-fibers", echo_both_ends<automatic>},
            {"spinpark-fibers-epoll", echo_both_ends<epoll>}}},
          {info("fiber-echo-server", "the same servers, with one epoll thread as every client"),
           {{"threads", echo_server_only<thread_sockets>},
            {"spinpark-fibers", echo_server_only<automatic>},
            {"spinpark-fibers-epoll", echo_server_only<epoll>}}}};
}

const family fiber_echo_family(71, echo_workloads);

}  // namespace
}  // namespace bench
