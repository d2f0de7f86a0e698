// How to get from a frame to its caller's, read from .eh_frame and reduced to one word.
#pragma once

#include <cstdint>

#include <spinpark/version.hpp>

namespace spinpark::detail::profile {

// What the frame's canonical address (its caller's stack pointer) is found from.
enum class frame_base : std::uint8_t {
  unknown,    // No entry, or one that needs registers that we do not follow.
  outermost,  // There is no caller.
  stack_pointer,
  frame_pointer,
  realigned,  // It is stored at the offset from the frame pointer, which points to the old one.
  signal,     // The stack pointer is at a ucontext_t.
};

struct frame_rule {
  std::int64_t offset : 27;
  std::int64_t return_slot : 16;         // In words from the canonical address.
  std::int64_t frame_pointer_slot : 16;  // Zero if the register was left alone.
  std::uint64_t base : 3;
  std::uint64_t is_unoptimized : 1;  // So it may be a wrapper that was meant to be inlined.
  std::uint64_t is_ours : 1;
};

// `unwind_index` is the .eh_frame_hdr of the module that holds `instruction`.
frame_rule read_frame_rule(const std::uint8_t* unwind_index, std::uintptr_t instruction) noexcept;

}  // namespace spinpark::detail::profile
