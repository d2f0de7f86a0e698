// Unwinding the caller's stack. It takes no lock and no memory, and reads only pages that exist.
#pragma once

#include <cstdint>
#include <span>

#include "frame_rule.hpp"
#include "records.hpp"

namespace spinpark::detail::profile {

struct call_site {
  place where;
  frame_rule rule;
};

call_site find_call_site(std::uintptr_t return_address) noexcept;

struct unwound {
  std::size_t depth;
  bool is_partial;
};

// Leaves out this library's frames.
unwound unwind(std::span<place> frames) noexcept;

// Zero if the table is full.
record_id intern_own_stack() noexcept;

}  // namespace spinpark::detail::profile
