// Input and output that suspends only the calling fiber. On a plain thread each call throws
// std::logic_error.
//
// Descriptors may be blocking or not. A call that reaches its limit fails with
// std::errc::timed_out or operation_canceled, and once it has returned, the kernel is done with its
// buffer. No call raises SIGPIPE or changes errno.
//
// A regular file is read and written by read(2) and write(2), through run_blocking(), so its
// position can be shared as between threads. pread() is far quicker for data that is cached.
#pragma once

#include <spinpark/version.hpp>

#include <sys/socket.h>
#include <sys/types.h>
#include <cstddef>
#include <system_error>

#include <spinpark/sched/detail/api.hpp>
#include <spinpark/sched/limit.hpp>

namespace spinpark::inline SPINPARK_ABI::sched {

// `bytes` counts what was transferred even when there is an error.
struct transfer_result {
  std::size_t bytes = 0;
  std::error_code error{};
};

struct accept_result {
  int descriptor = -1;
  std::error_code error{};
};

// These return as soon as they have anything, unless `flags` has MSG_WAITALL without MSG_PEEK.
// No bytes and no error means the end of the input. A terminal's VMIN and VTIME act as on read(2).
[[nodiscard]] SPINPARK_DETAIL_SCHED_API transfer_result read(int descriptor, void* buffer,
                                                             std::size_t size,
                                                             const limit& within = {});
[[nodiscard]] SPINPARK_DETAIL_SCHED_API transfer_result recv(int descriptor, void* buffer,
                                                             std::size_t size, int flags = 0,
                                                             const limit& within = {});

// These go on after a short transfer, until everything is out or there is an error.
[[nodiscard]] SPINPARK_DETAIL_SCHED_API transfer_result write(int descriptor, const void* data,
                                                              std::size_t size,
                                                              const limit& within = {});
[[nodiscard]] SPINPARK_DETAIL_SCHED_API transfer_result send(int descriptor, const void* data,
                                                             std::size_t size, int flags = 0,
                                                             const limit& within = {});

// At `offset` in a file, whose position is neither used nor changed. Both transfer all `size`
// bytes, unless the file ends or there is an error.
[[nodiscard]] SPINPARK_DETAIL_SCHED_API transfer_result pread(int descriptor, void* buffer,
                                                              std::size_t size, off_t offset,
                                                              const limit& within = {});
[[nodiscard]] SPINPARK_DETAIL_SCHED_API transfer_result pwrite(int descriptor, const void* data,
                                                               std::size_t size, off_t offset,
                                                               const limit& within = {});

// The new descriptor is blocking and close-on-exec.
[[nodiscard]] SPINPARK_DETAIL_SCHED_API accept_result accept(int listener,
                                                             const limit& within = {});

// After any error, close the socket: the attempt may still be going on.
[[nodiscard]] SPINPARK_DETAIL_SCHED_API std::error_code connect(int descriptor,
                                                                const sockaddr* address,
                                                                socklen_t length,
                                                                const limit& within = {});

[[nodiscard]] SPINPARK_DETAIL_SCHED_API std::error_code fsync(int descriptor,
                                                              const limit& within = {});

}  // namespace spinpark::inline SPINPARK_ABI::sched
