// Descriptors that poll as ready when a call on them would still fail.
#include <linux/net_tstamp.h>
#include <poll.h>
#include <pthread.h>
#include <sys/eventfd.h>
#include <ctime>

#include "fixture.hpp"
#include "sockets.hpp"

namespace test {
namespace {

// Runs `call` on a fiber, sees its worker come to rest, and ends the call with `release`.
// Load can only delay the rest. A worker that spins never comes to it.
void check_sleeps(sched::scheduler& pool, const std::function<void()>& call,
                  const std::function<void()>& release) {
  std::atomic<pid_t> worker{0};
  clockid_t worker_clock{};
  auto caller = start(pool, [&] {
    CHECK(pthread_getcpuclockid(pthread_self(), &worker_clock) == 0);
    worker = gettid();
    call();
  });
  const auto work_done = [&] {
    timespec used{};
    clock_gettime(worker_clock, &used);
    return std::pair(used.tv_sec, used.tv_nsec);
  };
  wait_until([&] {
    if (worker == 0) return false;
    const auto before = work_done();
    std::this_thread::sleep_for(10ms);
    return is_asleep(worker) && work_done() == before;
  });
  CHECK(!caller.wait(0s));
  release();
  caller.join();
}

// Two sockets on loopback. `output` has a timestamp in its error queue, and `input` has no input.
conduit make_stamped_sockets(int type, int mode) {
  descriptor server(socket(AF_INET, type | SOCK_CLOEXEC, 0));
  descriptor client(socket(AF_INET, type | SOCK_CLOEXEC, 0));
  loopback_address there;
  loopback_address here;
  there.bind(server);
  here.bind(client);
  CHECK((type == SOCK_STREAM ? listen(server, 1) : connect(server, here.get(), here.length)) == 0);
  CHECK(connect(client, there.get(), there.length) == 0);
  conduit ends{descriptor(type == SOCK_STREAM ? accept(server, nullptr, nullptr) : dup(server)),
               std::move(client)};

  const int stamps = SOF_TIMESTAMPING_TX_SOFTWARE | SOF_TIMESTAMPING_SOFTWARE;
  CHECK(setsockopt(ends.output, SOL_SOCKET, SO_TIMESTAMPING, &stamps, sizeof stamps) == 0);
  char byte = 0;
  CHECK(send(ends.output, &byte, 1, 0) + recv(ends.input, &byte, 1, 0) == 2);
  const int no_more = 0;
  CHECK(setsockopt(ends.output, SOL_SOCKET, SO_TIMESTAMPING, &no_more, sizeof no_more) == 0);
  pollfd stamped{ends.output, 0, 0};
  CHECK(poll(&stamped, 1, -1) == 1);
  CHECK(fcntl(ends.output, F_SETFL, mode) == 0);
  return ends;
}

TEST_CASE("a reader sleeps while its socket's error queue has an entry, and leaves it there") {
  on_pools({1}, [](sched::scheduler& pool) {
    for (const int type : {SOCK_DGRAM, SOCK_STREAM}) {
      for (const int mode : both_modes) {
        const conduit ends = make_stamped_sockets(type, mode);
        std::array<char, 128> into{};
        const auto answer = [&] { CHECK(send(ends.input, "x", 1, 0) == 1); };
        check_sleeps(
            pool, [&] { CHECK(sched::recv(ends.output, into.data(), 1).bytes == 1); }, answer);
        check_sleeps(
            pool, [&] { CHECK(sched::read(ends.output, into.data(), 1).bytes == 1); }, answer);
        start(pool, [&] {
          CHECK(sched::recv(ends.output, into.data(), 1, 0, 5ms).error == std::errc::timed_out);
          CHECK(!sched::recv(ends.output, into.data(), into.size(), MSG_ERRQUEUE).error);
        }).join();
      }
    }
  });
}

TEST_CASE("a writer sleeps while its socket's error queue has an entry") {
  on_pools({1}, [](sched::scheduler& pool) {
    for (const int mode : both_modes) {
      const conduit ends = make_stamped_sockets(SOCK_STREAM, mode);
      const int room = 100'000;
      CHECK(setsockopt(ends.output, SOL_SOCKET, SO_SNDBUF, &room, sizeof room) == 0);
      const std::string sent = pattern(4'000'000);
      std::string received;
      check_sleeps(
          pool,
          [&] { CHECK(sched::write(ends.output, sent.data(), sent.size()).bytes == sent.size()); },
          [&] { received = receive(ends.input, sent.size()); });
      CHECK((received == sent));
    }
  });
}

TEST_CASE("a writer whose peer has stopped sending waits without spinning") {
  on_pools({1}, [](sched::scheduler& pool) {
    std::array<char, 4096> block{};
    for (const int type : {SOCK_STREAM, SOCK_SEQPACKET}) {
      for (const int mode : both_modes) {
        const conduit stream = make_socket_pair(mode, type);
        shutdown(stream.input, SHUT_WR);
        while (send(stream.output, block.data(), block.size(), MSG_DONTWAIT) > 0) continue;
        check_sleeps(
            pool, [&] { CHECK(sched::write(stream.output, "x", 1).bytes == 1); },
            [&] {
              while (recv(stream.input, block.data(), block.size(), MSG_DONTWAIT) > 0) continue;
            });
      }
    }
  });
}

TEST_CASE("a write that an eventfd has too little room for sleeps") {
  on_pools({1}, [](sched::scheduler& pool) {
    const descriptor counter(eventfd(0, EFD_CLOEXEC | EFD_NONBLOCK));
    const eventfd_t half = eventfd_t{1} << 63;
    CHECK(eventfd_write(counter, half) == 0);
    eventfd_t taken = 0;
    check_sleeps(
        pool, [&] { CHECK(sched::write(counter, &half, sizeof half).bytes == sizeof half); },
        [&] { CHECK(eventfd_read(counter, &taken) == 0); });
  });
}

TEST_CASE("shutdown(2) ends a wait for a datagram or a local connection") {
  on_pools({1}, [](sched::scheduler& pool) {
    for (const int mode : both_modes) {
      const conduit pair = make_socket_pair(mode, SOCK_DGRAM);
      check_sleeps(
          pool,
          [&] {
            char byte = 0;
            const auto [bytes, error] = sched::recv(pair.input, &byte, 1);
            CHECK(bytes == 0);
            CHECK(!error);
          },
          [&] { shutdown(pair.input, SHUT_RD); });

      const descriptor listener(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC | mode, 0));
      const sockaddr unnamed{AF_UNIX, {}};
      CHECK(bind(listener, &unnamed, sizeof(sa_family_t)) + listen(listener, 1) == 0);
      check_sleeps(
          pool, [&] { CHECK(sched::accept(listener).error == std::errc::invalid_argument); },
          [&] { shutdown(listener, SHUT_RDWR); });
    }
  });
}

}  // namespace
}  // namespace test
