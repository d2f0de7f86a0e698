// Descriptors for tests: all local, and closed at the end of their scope.
#pragma once

#include <doctest/doctest.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <sys/resource.h>
#include <sys/socket.h>
#include <unistd.h>
#include <array>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <utility>

namespace test {

class descriptor {
 public:
  explicit descriptor(int number) : number_(number) { REQUIRE(number >= 0); }
  descriptor(descriptor&& other) noexcept : number_(std::exchange(other.number_, -1)) {}
  ~descriptor() { close(); }

  operator int() const { return number_; }
  void close() {
    if (number_ >= 0) ::close(std::exchange(number_, -1));
  }

 private:
  int number_;
};

// What is written to `output` can be read from `input`.
struct conduit {
  descriptor input;
  descriptor output;
};

// `mode` is 0 or O_NONBLOCK.
inline conduit make_pipe(int mode = 0) {
  std::array<int, 2> ends{-1, -1};
  CHECK(pipe2(ends.data(), O_CLOEXEC | mode) == 0);
  return {descriptor(ends[0]), descriptor(ends[1])};
}

inline conduit make_socket_pair(int mode = 0, int type = SOCK_STREAM) {
  std::array<int, 2> ends{-1, -1};
  CHECK(socketpair(AF_UNIX, type | SOCK_CLOEXEC | mode, 0, ends.data()) == 0);
  return {descriptor(ends[0]), descriptor(ends[1])};
}

inline constexpr std::array both_modes{0, O_NONBLOCK};

inline std::string pattern(std::size_t size) {
  std::string bytes(size, '\0');
  for (std::size_t index = 0; index < size; ++index) bytes[index] = static_cast<char>(index % 251);
  return bytes;
}

// `size` bytes, or all until the end.
inline std::string receive(int socket, std::size_t size) {
  std::string bytes(size, '\0');
  std::size_t done = 0;
  while (done < size) {
    const ssize_t more = recv(socket, &bytes[done], size - done, 0);
    if (more <= 0) break;
    done += static_cast<std::size_t>(more);
  }
  bytes.resize(done);
  return bytes;
}

inline int mode_of(int file) { return fcntl(file, F_GETFL) & O_NONBLOCK; }

inline descriptor make_file() {
  std::string path = P_tmpdir "/spinpark-XXXXXX";
  descriptor file(mkostemp(path.data(), O_CLOEXEC));
  unlink(path.c_str());
  return file;
}

// `input` is the master.
inline conduit make_terminal() {
  descriptor master(posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC));
  std::array<char, 64> name{};
  REQUIRE(unlockpt(master) + ptsname_r(master, name.data(), name.size()) == 0);
  return {std::move(master), descriptor(open(name.data(), O_RDWR | O_NOCTTY | O_CLOEXEC))};
}

inline descriptor make_tcp_socket(int mode = 0) {
  return descriptor(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC | mode, 0));
}

struct loopback_address {
  explicit loopback_address(std::uint16_t port = 0)
      : address{AF_INET, htons(port), {htonl(INADDR_LOOPBACK)}, {}} {}

  sockaddr* get() { return reinterpret_cast<sockaddr*>(&address); }

  // Binds the socket to a free port, and takes that address.
  void bind(int socket) {
    CHECK(::bind(socket, get(), length) == 0);
    CHECK(getsockname(socket, get(), &length) == 0);
  }

  sockaddr_in address;
  socklen_t length = sizeof address;
};

inline void require_descriptors(rlim_t count) {
  rlimit files{};
  getrlimit(RLIMIT_NOFILE, &files);
  files.rlim_cur = files.rlim_max;
  setrlimit(RLIMIT_NOFILE, &files);
  REQUIRE_MESSAGE(files.rlim_max >= count, "raise the hard limit on open files (ulimit -Hn)");
}

}  // namespace test
