// Names a fiber's stack overflow before the process dies of it.
#pragma once

#include <cstddef>
#include <span>

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Installs a SIGSEGV handler, once in the process. It passes every fault on to the handler that it
// found, or to the default action.
void install_overflow_report();

// Gives the calling thread `memory` to run that handler on, unless it has such a stack already.
class signal_stack {
 public:
  explicit signal_stack(std::span<std::byte> memory) noexcept;
  signal_stack(const signal_stack&) = delete;
  signal_stack& operator=(const signal_stack&) = delete;
  ~signal_stack();

 private:
  bool is_ours_ = false;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
