// Looks inside the library's types, so that tests can order threads by what they are seen to do.
#pragma once

#include <cstddef>

#include <spinpark/spinpark.hpp>

#include "support/threads.hpp"

namespace test {

template <class Mutex>
std::size_t queue_length(Mutex& mutex) {
  return spinpark::detail::access::core(mutex).queue().length();
}

template <class Mutex>
bool holds_no_pointer(Mutex& mutex) {
  return spinpark::detail::access::core(mutex).queue().is_empty();
}

template <class Mutex>
void wait_for_queue(Mutex& mutex, std::size_t length) {
  wait_until([&] { return queue_length(mutex) == length; });
}

inline std::size_t nodes_in_use() {
  std::size_t total = 0;
  spinpark::detail::process_nodes.for_each_in_use([&](const auto& /*node*/) { ++total; });
  return total;
}

// For waits that have no queue to look at.
inline void wait_for_nodes(std::size_t count) {
  wait_until([&] { return nodes_in_use() == count; });
}

// A clock that the kernel cannot wait on, running at half speed.
struct slow_clock {
  using duration = std::chrono::nanoseconds;
  using rep = duration::rep;
  using period = duration::period;
  using time_point = std::chrono::time_point<slow_clock>;
  static constexpr bool is_steady = true;

  static time_point now() {
    return time_point(std::chrono::steady_clock::now().time_since_epoch() / 2);
  }
};

}  // namespace test
