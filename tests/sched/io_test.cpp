#include <poll.h>
#include <sys/mman.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <algorithm>
#include <string>

#include "fixture.hpp"
#include "sandbox.hpp"
#include "sockets.hpp"

namespace test {
namespace {

std::string read_to_end(int input) {
  std::string all;
  std::string block(50'000, '\0');
  for (;;) {
    const auto [bytes, error] = sched::read(input, block.data(), block.size());
    CHECK(!error);
    if (bytes == 0) return all;
    all.append(block, 0, bytes);
  }
}

// A listener with room for one connection, which it has.
struct full_listener {
  full_listener() {
    address.bind(listener);
    listen(listener, 0);
    CHECK(connect(first, address.get(), address.length) == 0);
    pollfd queued{listener, POLLIN, 0};
    while (poll(&queued, 1, -1) != 1) continue;
  }

  descriptor listener = make_tcp_socket();
  descriptor first = make_tcp_socket();
  loopback_address address;
};

// More than the kernel will buffer, so that both ends wait and transfers are short.
void check_stream(sched::scheduler& pool, conduit stream) {
  static const std::string sent = pattern(600'000);
  auto writer = start(pool, [&] {
    const auto [bytes, error] = sched::write(stream.output, sent.data(), sent.size());
    CHECK(bytes == sent.size());
    CHECK(!error);
    stream.output.close();
  });
  CHECK((read_to_end(stream.input) == sent));
  writer.join();
}

// Wake-ups, timers and I/O on a scheduler whose threads are refused the `calls`.
void check_when_refused(std::initializer_list<long> calls, int error, const pool_test& check) {
  run_threads(1, [&](int /*index*/) {
    const bool has_filters = refuse_calls(calls, error);
    WARN_MESSAGE(has_filters, "seccomp is not available, so this was not tested");
    if (!has_filters) return;
    on_every_pool([&](sched::scheduler& pool) {
      check(pool);
      for (int round = 0; round < 5; ++round) {
        std::this_thread::sleep_for(round * 100us);
        CHECK(pool.spawn([] { return sched::sleep_for(100us); }).join());
      }
      start(pool, [&] { check_stream(pool, make_pipe()); }).join();
    });
  });
}

TEST_CASE("pipes and sockets carry large writes whole, blocking or not") {
  in_a_fiber([](sched::scheduler& pool) {
    for (const int mode : both_modes) {
      check_stream(pool, make_pipe(mode));
      check_stream(pool, make_socket_pair(mode));
    }
  });
}

TEST_CASE("each write to a socket is one record, with or without input waiting there") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    for (const int type : {SOCK_SEQPACKET, SOCK_DGRAM}) {
      const conduit pair = make_socket_pair(0, type);
      CHECK(sched::write(pair.output, "abc", 3).bytes == 3);
      CHECK(sched::write(pair.input, "?", 1).bytes == 1);
      CHECK(sched::write(pair.output, "de", 2).bytes == 2);
      std::array<char, 8> into{};
      CHECK(sched::read(pair.input, into.data(), 1).bytes == 1);  // The record's rest is dropped.
      CHECK(sched::read(pair.input, into.data(), into.size()).bytes == 2);
      CHECK(std::string(into.data()) == "de");
    }
  });
}

TEST_CASE("a regular file is written, synced and read at its position") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    const descriptor file = make_file();
    const std::string text = pattern(70'000);
    CHECK(sched::write(file, text.data(), 10).bytes == 10);
    CHECK(sched::write(file, text.data() + 10, text.size() - 10).bytes == text.size() - 10);
    CHECK(!sched::fsync(file, 1h));
    lseek(file, 3, SEEK_SET);
    CHECK((read_to_end(file) == text.substr(3)));

    std::stop_source stopped;
    stopped.request_stop();
    CHECK(sched::fsync(file, stopped.get_token()) == std::errc::operation_canceled);
  });
}

TEST_CASE("fibers and a thread that share a file's position never use the same bytes") {
  static constexpr int fibers = 6;
  static constexpr int rounds = 20;
  static constexpr std::size_t record = 8192;
  on_pools({1, 4}, [](sched::scheduler& pool) {
    const descriptor file = make_file();
    const descriptor duplicate(dup(file));
    const auto shared_by = [&](int index) -> int { return index % 2 == 0 ? file : duplicate; };
    run_mixed(pool, fibers, 1, [&](int index) {
      for (int round = 0; round < rounds; ++round) {
        const std::string block(record, static_cast<char>(index * rounds + round));
        CHECK((index < fibers ? sched::write(shared_by(index), block.data(), record).bytes == record
                              : write(file, block.data(), record) == record));
      }
    });
    std::array<std::atomic<int>, std::size_t{fibers + 1} * rounds> times_read{};
    CHECK(lseek(file, 0, SEEK_END) == times_read.size() * record);

    lseek(file, 0, SEEK_SET);
    run_mixed(pool, fibers, 0, [&](int index) {
      std::string block(record, '\0');
      while (sched::read(shared_by(index), block.data(), record).bytes == record) {
        ++times_read.at(static_cast<unsigned char>(block[0]));
      }
    });
    CHECK(std::count(times_read.begin(), times_read.end(), 1) == times_read.size());
  });
}

// With O_DIRECT, one transfer through a ring would be enough to leave the position behind.
TEST_CASE("a file's position advances with O_DIRECT, whatever had its number before") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    alignas(4096) static std::array<char, 4096> block;
    const descriptor file = make_file();
    CHECK(write(file, block.data(), block.size()) == block.size());
    WARN_MESSAGE(fcntl(file, F_SETFL, O_DIRECT) == 0, "O_DIRECT is refused here, and not tested");
    CHECK(fdatasync(file) == 0);
    for (const conduit& stream : {make_pipe(), make_socket_pair()}) {
      for (int round = 0; round < 2; ++round) {
        CHECK(sched::write(stream.output, "x", 1).bytes == 1);
        CHECK(sched::read(stream.input, block.data(), 1).bytes == 1);
      }
      dup2(file, stream.input);
      dup2(file, stream.output);
      lseek(file, 0, SEEK_SET);
      CHECK(sched::read(stream.input, block.data(), block.size()).bytes == block.size());
      CHECK(lseek(file, 0, SEEK_CUR) == block.size());
      lseek(file, 0, SEEK_SET);
      CHECK(sched::write(stream.output, block.data(), block.size()).bytes == block.size());
      CHECK(lseek(file, 0, SEEK_CUR) == block.size());
    }
  });
}

TEST_CASE("positional transfers are whole, cached or not, and leave the position alone") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    const descriptor file = make_file();
    const std::string text = pattern(400'000);
    CHECK(sched::pwrite(file, &text[10], text.size() - 10, 10).bytes == text.size() - 10);
    CHECK(sched::pwrite(file, text.data(), 10, 0).bytes == 10);
    const auto read_at = [&](std::size_t offset, std::size_t size) {
      std::string into(size, '\0');
      const auto [bytes, error] = sched::pread(file, into.data(), size, static_cast<off_t>(offset));
      CHECK(!error);
      return into.substr(0, bytes);
    };
    for (const off_t cached : {400'000, 8192, 0}) {
      CHECK(fdatasync(file) + posix_fadvise(file, cached, 0, POSIX_FADV_DONTNEED) == 0);
      for (const std::size_t size : {100'000U, 64U, 0U, 500'000U}) {
        for (const std::size_t offset : {8000U, 399'990U, 400'000U}) {
          CHECK((read_at(offset, size) == text.substr(offset, size)));
        }
      }
    }
    CHECK(lseek(file, 0, SEEK_CUR) == 0);

    alignas(4096) static std::array<char, 8192> block;
    WARN_MESSAGE(fcntl(file, F_SETFL, O_DIRECT) == 0, "O_DIRECT is refused here, and not tested");
    const auto last = sched::pread(file, block.data(), block.size(), 97 * 4096);
    CHECK(!last.error);
    CHECK((std::string_view(block.data(), last.bytes) == text.substr(97 * 4096)));

    CHECK(sched::pread(file, block.data(), 1, -1).error == std::errc::invalid_argument);
    CHECK(sched::pread(make_pipe().input, block.data(), 1, 0).error == std::errc::invalid_seek);
    CHECK(sched::pwrite(-1, "x", 1, 0).error == std::errc::bad_file_descriptor);
  });
}

TEST_CASE("a positional read of cached data needs no blocking thread") {
  const descriptor file = make_file();
  const descriptor in_memory(memfd_create("cached", MFD_CLOEXEC));
  std::array<char, 64> into{};
  const iovec whole{into.data(), into.size()};
  CHECK(write(file, "cached", 6) + write(in_memory, "cached", 6) == 12);
  const bool is_offered = preadv2(file, &whole, 1, 0, RWF_NOWAIT) == 6;
  WARN_MESSAGE(is_offered, "this file system has no RWF_NOWAIT, so only tmpfs was tested");
  sched::scheduler pool(1, {.max_blocking_threads = 1});
  std::atomic<int> stage{0};
  const auto occupant = start(pool, [&] {
    sched::run_blocking([&] {
      stage = 1;
      wait_until([&] { return stage == 2; });
    });
  });
  wait_until([&] { return stage == 1; });
  start(pool, [&] {
    if (is_offered) CHECK(sched::pread(file, into.data(), into.size(), 2).bytes == 4);
    CHECK(sched::pread(in_memory, into.data(), into.size(), 2).bytes == 4);
  }).join();
  stage = 2;
}

TEST_CASE("a call that its worker got stuck before submitting is made by another") {
  on_parallel_pools([](sched::scheduler& pool) {
    start(pool, [&] {
      for (const conduit& stream : {make_pipe(), make_socket_pair()}) {
        for (int round = 0; round < 4; ++round) {
          std::atomic<bool> is_over{false};
          const auto hog = start(pool, [&] { hog_until([&] { return is_over.load(); }); });
          char byte = 0;
          CHECK(write(stream.output, "s", 1) == 1);
          CHECK(sched::read(stream.input, &byte, 1, round % 2 * 1h).bytes == 1);
          is_over = true;
        }
      }
    }).join();
  });
}

TEST_CASE("TCP connections are made, accepted and used both ways, blocking or not") {
  in_a_fiber([](sched::scheduler& pool) {
    for (const int mode : both_modes) {
      const descriptor listener = make_tcp_socket(mode);
      loopback_address address;
      address.bind(listener);
      CHECK(sched::connect(make_tcp_socket(mode), address.get(), address.length) ==
            std::errc::connection_refused);
      listen(listener, 16);
      CHECK(sched::accept(listener, 500us).error == std::errc::timed_out);

      // Several acceptors at once: those who lose a connection must not block their worker.
      run_mixed(pool, 8, 0, [&](int index) {
        std::array<char, 4> word{};
        if (index < 4) {
          const descriptor peer(sched::accept(listener).descriptor);
          CHECK(fcntl(peer, F_GETFD) == FD_CLOEXEC);
          CHECK(sched::recv(peer, word.data(), 4, MSG_WAITALL).bytes == 4);
          CHECK(sched::send(peer, word.data(), 4).bytes == 4);
          return;
        }
        const descriptor client = make_tcp_socket(mode);
        CHECK(!sched::connect(client, address.get(), address.length, 1h));
        CHECK(mode_of(client) == mode);
        CHECK(sched::send(client, "ec", 2).bytes == 2);
        sched::yield();
        CHECK(sched::send(client, "ho", 2).bytes == 2);
        CHECK(read_to_end(client) == "echo");
      });
      CHECK(mode_of(listener) == mode);
    }
  });
}

TEST_CASE("a connect to a full backlog reaches its limit") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    for (const int family : {AF_INET, AF_UNIX}) {
      const auto make = [&] { return descriptor(socket(family, SOCK_STREAM | SOCK_CLOEXEC, 0)); };
      const descriptor listener = make();
      sockaddr_un storage{AF_UNIX, {}};  // With no name, the kernel picks one.
      loopback_address loopback;
      auto* address = family == AF_UNIX ? reinterpret_cast<sockaddr*>(&storage) : loopback.get();
      socklen_t length = family == AF_UNIX ? sizeof storage : loopback.length;
      CHECK(bind(listener, address, family == AF_UNIX ? sizeof(sa_family_t) : length) == 0);
      getsockname(listener, address, &length);
      listen(listener, 0);
      const descriptor first = make();
      CHECK(!sched::connect(first, address, length));
      pollfd queued{listener, POLLIN, 0};
      CHECK(poll(&queued, 1, -1) == 1);
      CHECK(sched::connect(make(), address, length, 3ms) == std::errc::timed_out);
    }
  });
}

TEST_CASE("an event for a number's earlier socket does not end a connect") {
  on_pools({1}, [](sched::scheduler& pool) {
    full_listener server;
    start(pool, [&] {
      conduit old = make_socket_pair();
      char byte = 0;
      CHECK(sched::recv(old.input, &byte, 1, 0, 1us).error == std::errc::timed_out);
      const descriptor keeps_it_open(dup(old.input));
      dup2(make_tcp_socket(), old.input);
      const auto hang_up = start(pool, [&] { old.output.close(); });
      CHECK(sched::connect(old.input, server.address.get(), server.address.length, 10ms) ==
            std::errc::timed_out);
    }).join();
  });
}

TEST_CASE("a read that times out or is cancelled resumes once, and its buffer is left alone") {
  in_a_fiber([](sched::scheduler& pool) {
    for (const int mode : both_modes) {
      for (const conduit& stream : {make_pipe(mode), make_socket_pair(mode)}) {
        char abandoned = 'a';
        const auto began = steady::now();
        CHECK(sched::read(stream.input, &abandoned, 1, 1ms).error == std::errc::timed_out);
        CHECK(steady::now() - began >= 1ms);
        CHECK(sched::read(stream.input, &abandoned, 1, -1s).error == std::errc::timed_out);
        auto reader = pool.spawn([&](const std::stop_token& stop) {
          return sched::read(stream.input, &abandoned, 1, stop).error;
        });
        CHECK(!reader.wait(500us));
        reader.request_stop();
        CHECK(reader.join() == std::errc::operation_canceled);

        CHECK(write(stream.output, "b", 1) == 1);
        sched::sleep_for(200us);
        char next = 0;
        CHECK(sched::read(stream.input, &next, 1).bytes == 1);
        CHECK(next == 'b');
        CHECK(abandoned == 'a');
      }
    }
  });
}

TEST_CASE("no byte is lost when reads race their deadlines") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    conduit stream = make_socket_pair();
    const std::string sent = pattern(200);
    const std::jthread writer([&] {
      for (const char byte : sent) {
        CHECK(write(stream.output, &byte, 1) == 1);
        std::this_thread::sleep_for(1us);
      }
    });
    std::string received;
    for (int round = 0; received.size() < sent.size(); ++round) {
      char byte = 0;
      if (sched::recv(stream.input, &byte, 1, 0, round % 70 * 1us).bytes == 1) received += byte;
    }
    CHECK((received == sent));
  });
}

TEST_CASE("a send that reaches its limit says how much went") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    conduit stream = make_socket_pair();
    const std::string large(4 << 20, 'x');
    const auto [bytes, error] = sched::send(stream.output, large.data(), large.size(), 0, 2ms);
    CHECK(error == std::errc::timed_out);
    stream.output.close();
    CHECK(bytes > 0);
    CHECK(read_to_end(stream.input).size() == bytes);
  });
}

TEST_CASE("a fiber that is stolen while it waits can cancel, and go on with the same socket") {
  on_parallel_pools([](sched::scheduler& pool) {
    start(pool, [&] {
      const conduit stream = make_socket_pair();
      char byte = 0;
      for (bool moved = false; !moved;) {
        const auto origin = sched::current_worker();
        std::atomic<bool> resumed{false};
        const auto hog = start(pool, [&] { hog_until([&] { return resumed.load(); }); });
        CHECK(sched::recv(stream.input, &byte, 1, 0, 1ms).error == std::errc::timed_out);
        moved = sched::current_worker() != origin;
        resumed = true;
      }
      const auto sender = start(pool, [&] { CHECK(!sched::send(stream.output, "m", 1).error); });
      CHECK(sched::recv(stream.input, &byte, 1).bytes == 1);
    }).join();
  });
}

TEST_CASE("a reader and a writer wait on one socket at once") {
  in_a_fiber([](sched::scheduler& pool) {
    const conduit stream = make_socket_pair();
    const std::string sent = pattern(500'000);
    run_mixed(pool, 4, 0, [&](int index) {
      const int end = index % 2 == 0 ? stream.input : stream.output;
      if (index < 2) {
        CHECK(sched::send(end, sent.data(), sent.size()).bytes == sent.size());
        return;
      }
      std::string received(sent.size(), '\0');
      CHECK(!sched::recv(end, received.data(), received.size(), MSG_WAITALL).error);
      CHECK((received == sent));
    });
  });
}

TEST_CASE("datagrams keep their bounds, and flags are honoured") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    const conduit pair = make_socket_pair(0, SOCK_DGRAM);
    std::array<char, 8> into{};
    CHECK(sched::recv(pair.input, into.data(), 8, MSG_DONTWAIT).error ==
          std::errc::resource_unavailable_try_again);
    for (const std::size_t size : {3U, 0U, 2U}) CHECK(!sched::send(pair.output, "abc", size).error);
    CHECK(sched::recv(pair.input, into.data(), 8, MSG_PEEK).bytes == 3);
    for (const std::size_t size : {3U, 0U, 2U}) {
      CHECK(sched::recv(pair.input, into.data(), 8, MSG_WAITALL).bytes == size);
    }

    // As with the system calls, a write of nothing is a datagram, and a read of nothing takes none.
    CHECK(!sched::write(pair.output, "", 0).error);
    CHECK(!sched::read(pair.input, into.data(), 0).error);
    CHECK(!sched::recv(pair.input, into.data(), 8, MSG_DONTWAIT).error);
  });
}

TEST_CASE("failures are error codes, with no SIGPIPE and no change to errno") {
  in_a_fiber([](sched::scheduler& /*pool*/) {
    conduit pipe = make_pipe();
    conduit sockets = make_socket_pair();
    pipe.input.close();
    sockets.input.close();
    char byte = 0;
    errno = EDOM;
    const std::array errors{
        sched::write(pipe.output, "x", 1).error,    sched::write(sockets.output, "x", 1).error,
        sched::send(sockets.output, "x", 1).error,  sched::read(-1, &byte, 1).error,
        sched::recv(pipe.output, &byte, 1).error,   sched::accept(-1).error,
        sched::connect(sockets.output, nullptr, 8), sched::fsync(pipe.output)};
    CHECK(errno == EDOM);
    const std::array expected{EPIPE, EPIPE, EPIPE, EBADF, ENOTSOCK, EBADF, EFAULT, EINVAL};
    for (std::size_t index = 0; index < errors.size(); ++index) {
      CHECK(errors[index].value() == expected[index]);
    }
  });
  CHECK_THROWS_AS(static_cast<void>(sched::fsync(0)), std::logic_error);
}

// One worker's ring has 128 submission and 1,024 completion slots.
TEST_CASE("thousands of requests are started, completed and cancelled at once" *
          doctest::timeout(300)) {
  static constexpr int readers = fibers_are_costly ? 200 : 3000;
  in_a_fiber([](sched::scheduler& pool) {
    const conduit filled = make_pipe();
    const conduit silent = make_pipe();
    std::stop_source stop;
    std::atomic<int> asking{0};
    std::atomic<int> served{0};
    std::atomic<int> cancelled{0};
    run_mixed(pool, readers + 1, 0, [&](int index) {
      if (index == readers) {
        await([&] { return asking == readers; });
        CHECK(write(filled.output, pattern(readers).data(), readers) == readers);
        await([&] { return asking == 2 * readers; });
        stop.request_stop();
        return;
      }
      char byte = 0;
      ++asking;
      served += static_cast<int>(sched::read(filled.input, &byte, 1).bytes);
      ++asking;
      const auto error = sched::read(silent.input, &byte, 1, stop.get_token()).error;
      cancelled += error == std::errc::operation_canceled ? 1 : 0;
    });
    CHECK(served == readers);
    CHECK(cancelled == readers);
  });
}

TEST_CASE("where io_uring is refused, epoll serves and says so") {
  for (const int error : {EPERM, ENOSYS}) {
    check_when_refused({SYS_io_uring_setup}, error, [&](sched::scheduler& pool) {
      CHECK(pool.backend() == sched::io_backend::epoll);
      const auto insist = [] { sched::scheduler(1, {.backend = sched::io_backend::io_uring}); };
      CHECK(error_of(insist).value() == error);
    });
  }
}

TEST_CASE("where a ring can be made and not entered, epoll serves") {
  check_when_refused({SYS_io_uring_enter}, EPERM, [](sched::scheduler& pool) {
    CHECK(pool.backend() == sched::io_backend::epoll);
  });
}

TEST_CASE("rings serve where membarrier is refused") {
  check_when_refused({SYS_membarrier}, EPERM, [](sched::scheduler& /*pool*/) {});
}

TEST_CASE("a ring that does not offer futex waits is woken through an eventfd") {
  const sched::io_backend usual = sched::scheduler(1).backend();
  WARN_MESSAGE(usual == sched::io_backend::io_uring, "io_uring is refused here, and not tested");
  int on_usual_backend = 0;
  check_when_refused({SYS_io_uring_register}, EINVAL, [&](sched::scheduler& pool) {
    on_usual_backend += pool.backend() == usual ? 1 : 0;
  });
  WARN(on_usual_backend >= 4);
}

TEST_CASE("epoll serves on kernels without epoll_pwait2, statx or RWF_NOWAIT") {
  check_when_refused(
      {SYS_io_uring_setup, SYS_epoll_pwait2, SYS_statx, SYS_preadv2, SYS_pwritev2}, ENOSYS,
      [](sched::scheduler& pool) { CHECK(pool.backend() == sched::io_backend::epoll); });
}

}  // namespace
}  // namespace test
