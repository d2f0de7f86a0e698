// Making a request's system call at once, for the back end that reports only readiness.
#pragma once

#include "poller.hpp"

namespace spinpark::detail::fibers {

// Whether the request is on storage, which always counts as ready and still blocks.
bool is_on_storage(const io_request& request) noexcept;

// Both return the kernel's result. The first gives -EAGAIN in place of blocking, whatever the
// descriptor's mode; it is not for storage.
int call_without_blocking(const io_request& request) noexcept;
int call_plainly(const io_request& request) noexcept;

}  // namespace spinpark::detail::fibers
