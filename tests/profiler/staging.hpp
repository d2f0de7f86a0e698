// Lets the profiled test programs arrange who waits for whom.
#pragma once

#include <fcntl.h>
#include <unistd.h>
#include <array>
#include <atomic>
#include <chrono>
#include <cstring>
#include <string>
#include <thread>

namespace test {

using namespace std::chrono_literals;

inline bool is_asleep(pid_t thread) {
  const std::string path = "/proc/self/task/" + std::to_string(thread) + "/stat";
  std::array<char, 256> line{};
  const int file = open(path.c_str(), O_RDONLY | O_CLOEXEC);
  const bool was_read = read(file, line.data(), line.size() - 1) > 0;
  close(file);
  return was_read && std::strstr(line.data(), ") S ") != nullptr;
}

// Starts a thread, and returns once `body` has put it to sleep.
template <class Body>
std::jthread start_waiter(Body body) {
  std::atomic<pid_t> id{0};
  std::jthread thread([&id, body] {
    id = gettid();
    body();
  });
  while (id == 0 || !is_asleep(id)) std::this_thread::sleep_for(100us);
  return thread;
}

// Keeps the call before it from becoming a jump, which would leave the caller out of the stack.
inline void stay_on_stack() { asm volatile(""); }

}  // namespace test
