// A waiter that is kept off the CPU for long is passed on purpose, so a test of order must ask.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/statistics.hpp>

namespace test {

// Sees the linked locks' stalls, from its construction on.
class stall_watch {
 public:
  stall_watch() { spinpark::detail::process_statistics.enabled = true; }

  [[nodiscard]] bool saw_any() const { return stalls() != before_; }

 private:
  static std::uint64_t stalls() {
    using namespace spinpark::detail;
    return process_statistics.counts[static_cast<std::size_t>(event::stall)];
  }

  const std::uint64_t before_ = stalls();
};

}  // namespace test
