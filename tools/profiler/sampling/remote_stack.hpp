// Unwinding a blocked thread of another process, without stopping it.
#pragma once

#include "address_space.hpp"

namespace spinpark::profiler {

struct remote_stack {
  std::vector<format::place> frames;
  bool is_partial = true;
  std::size_t frames_in_libc = 0;  // Of the innermost.
  bool starts_in_preload = false;  // With or without the recorder.
  bool starts_in_recorder = false;
  bool passes_recorder = false;
};

remote_stack unwind_remotely(address_space& space, std::uint64_t instruction,
                             std::uint64_t stack_pointer);

}  // namespace spinpark::profiler
