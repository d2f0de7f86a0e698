// Making a request's system call at once, without a ring, and telling which descriptors need that.
#pragma once

#include "poller.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Storage is a regular file or a block device, which always counts as ready and still blocks.
enum class file_kind { socket, pipe, storage, terminal, other };

file_kind kind_of(int descriptor) noexcept;

// When read(2) returns on a terminal: termios's VMIN and VTIME, where they apply.
struct terminal_rule {
  std::size_t least_bytes = 1;
  nanoseconds longest_gap = 0;  // Before the first byte if none is needed; else after each.
};

terminal_rule rule_of_terminal(int descriptor) noexcept;
std::size_t bytes_waiting(int descriptor) noexcept;

// Both return the kernel's result. The first gives -EAGAIN in place of blocking, whatever the
// descriptor's mode; it is not for storage.
int call_without_blocking(const io_request& request) noexcept;
int call_plainly(const io_request& request) noexcept;

// As much of a read or write at an offset as the page cache can do at once. -EAGAIN if that is
// nothing; a failure may give that too, and call_plainly() will name it.
int transfer_through_cache(const io_request& request) noexcept;

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
