// Starting test threads, and ordering them by what they can be seen to do.
#pragma once

#include <unistd.h>
#include <chrono>
#include <fstream>
#include <string>
#include <thread>
#include <vector>

namespace test {

// Returns once `reached()` holds. The watchdog ends a case in which it never does.
template <class Predicate>
void wait_until(Predicate reached) {
  while (!reached()) std::this_thread::sleep_for(std::chrono::microseconds(50));
}

// Runs `body(index)` on `count` threads and joins them.
template <class Body>
void run_threads(int count, Body body) {
  std::vector<std::thread> threads;
  threads.reserve(static_cast<std::size_t>(count));
  for (int index = 0; index < count; ++index) threads.emplace_back(body, index);
  for (std::thread& thread : threads) thread.join();
}

// Whether the kernel has this process's thread `id` asleep.
inline bool is_asleep(pid_t id) {
  std::string status;
  std::getline(std::ifstream("/proc/self/task/" + std::to_string(id) + "/stat"), status);
  const std::size_t name_end = status.rfind(')');
  return name_end != std::string::npos && status.compare(name_end, 3, ") S") == 0;
}

}  // namespace test
