// What the guests share: threads that are known to be blocked, and choosing a scenario by name.
#pragma once

#include <algorithm>
#include <atomic>
#include <chrono>
#include <initializer_list>
#include <list>
#include <string_view>
#include <thread>
#include <utility>

#include "support/threads.hpp"

// The tests look for these functions by name in the recorded stacks.
#if defined(__clang__)
#define NAMED_FRAME [[gnu::noinline, clang::disable_tail_calls]]
#else
#define NAMED_FRAME [[gnu::noipa, gnu::optimize("no-optimize-sibling-calls")]]
#endif

namespace stage {

inline void sleep_ms(int count) { std::this_thread::sleep_for(std::chrono::milliseconds(count)); }

// Threads that are joined at the end of the scope.
class crowd {
 public:
  // Returns once the new thread is asleep, and so blocked in `body`.
  template <class Body>
  void add_blocked(Body body) {
    std::atomic<pid_t> id{0};
    threads_.emplace_back([&id, body] {
      id = gettid();
      body();
    });
    test::wait_until([&] { return id != 0 && test::is_asleep(id); });
  }

  template <class Body>
  void add(Body body) {
    threads_.emplace_back(body);
  }

 private:
  std::list<std::jthread> threads_;
};

// Tells the test that the scene is set, and waits to be killed.
[[noreturn]] inline void freeze() {
  if (write(STDOUT_FILENO, "ready\n", 6) < 0) _exit(1);
  for (;;) pause();
}

using scenario = std::pair<std::string_view, void (*)()>;

inline int play(std::string_view name, std::initializer_list<scenario> scenarios) {
  const auto* found = std::ranges::find(scenarios, name, &scenario::first);
  if (found == scenarios.end()) return 2;
  found->second();
  return 0;
}

}  // namespace stage
