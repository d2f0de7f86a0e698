// Making a request's system call at once, without a ring, and telling which descriptors need that.
#pragma once

#include "poller.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Storage is a regular file or a block device, which always counts as ready and still blocks.
enum class file_kind { socket, pipe, storage, character_device, other };

file_kind kind_of(int descriptor) noexcept;
bool is_terminal(int descriptor) noexcept;

// Both return the kernel's result. The first gives -EAGAIN in place of blocking, whatever the
// descriptor's mode; it is not for storage.
int call_without_blocking(const io_request& request) noexcept;
int call_plainly(const io_request& request) noexcept;

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
