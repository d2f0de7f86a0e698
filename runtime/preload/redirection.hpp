// Makes the loader give our functions to whoever asks libc itself for them: a library opened with
// RTLD_DEEPBIND, dlsym on a handle or on RTLD_NEXT, or another namespace. glibc's own code on one
// of our conditions or rwlocks would neither wake nor exclude.
//
// The loader reaches a library's symbol table through a pointer in its link map, which is ordinary
// writable memory. We point that at an edited copy. So there is no system call to be refused,
// libc's code is untouched, and nothing is paid until a program makes such a request.
#pragma once

#include <spinpark/version.hpp>

namespace spinpark::detail {

// Whether this loader keeps the pointer where we can find it.
bool can_redirect_libc() noexcept;

// Any number of threads may call these, at any time, and none waits for another.
void redirect_libc() noexcept;
void redirect_future_namespaces() noexcept;

}  // namespace spinpark::detail
