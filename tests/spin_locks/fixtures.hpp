// What the spin lock tests share.
#pragma once

#include <doctest/doctest.h>

#include <cstddef>
#include <functional>

#include <spinpark/spin_locks.hpp>

#include "support/threads.hpp"

TYPE_TO_STRING(spinpark::tas_lock);
TYPE_TO_STRING(spinpark::ttas_lock);
TYPE_TO_STRING(spinpark::backoff_lock);
TYPE_TO_STRING(spinpark::ticket_lock);
TYPE_TO_STRING(spinpark::array_lock<>);
TYPE_TO_STRING(spinpark::array_lock<2>);
TYPE_TO_STRING(spinpark::clh_lock);
TYPE_TO_STRING(spinpark::mcs_lock);
TYPE_TO_STRING(spinpark::clh_timeout_lock);
TYPE_TO_STRING(spinpark::composite_lock);

namespace test {

// Bodies are type-erased, so that std::thread is not compiled again for every lock and case.
using task = std::function<void()>;

inline void on_threads(int count, const std::function<void(int)>& body) {
  run_threads(count, body);
}

inline void on_another_thread(const task& body) { std::thread(body).join(); }

// Yields now and then, so that a holder has waiters even on one CPU.
inline void increment_slowly(long& count) {
  const long before = count;
  if (before % 16 == 0) std::this_thread::yield();
  count = before + 1;
}

inline std::size_t nodes_in_use() {
  std::size_t count = 0;
  spinpark::detail::spin_nodes.for_each_in_use([&](const auto& /*node*/) { ++count; });
  return count;
}

}  // namespace test
