#include "direct_io.hpp"

#include <fcntl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <mutex>

#include <spinpark/detail/mutex_word.hpp>

namespace spinpark::detail::fibers {
namespace {

int call(long number, const io_request& request, long a = 0, long b = 0, long c = 0, long d = 0,
         long e = 0) noexcept {
  return static_cast<int>(system_call(number, request.descriptor, a, b, c, d, e));
}

// For calls with no flag of their own against blocking. The lock keeps one fiber from restoring
// the mode under another.
int call_in_nonblocking_mode(const io_request& request) noexcept {
  static constinit brief_lock changing_mode;
  const std::lock_guard held(changing_mode);
  const int mode = call(SYS_fcntl, request, F_GETFL);
  if (mode < 0) return mode;
  if ((mode & O_NONBLOCK) != 0) return call_plainly(request);
  if (const int error = call(SYS_fcntl, request, F_SETFL, mode | O_NONBLOCK)) return error;
  const int result = call_plainly(request);
  call(SYS_fcntl, request, F_SETFL, mode);
  return result;
}

int transfer_without_blocking(long vectored_call, const io_request& request) noexcept {
  constexpr long current_position = -1;
  const iovec whole{request.data, request.size};
  const int result =
      call(vectored_call, request, argument(&whole), 1, current_position, 0, RWF_NOWAIT);
  return result == -EOPNOTSUPP || result == -ENOSYS ? call_in_nonblocking_mode(request) : result;
}

}  // namespace

bool is_on_storage(const io_request& request) noexcept {
  if (request.operation == io_operation::fsync) return true;
  if (request.operation != io_operation::read && request.operation != io_operation::write) {
    return false;
  }
  struct stat status {};
  return call(SYS_fstat, request, argument(&status)) == 0 &&
         (S_ISREG(status.st_mode) || S_ISBLK(status.st_mode));
}

int call_plainly(const io_request& request) noexcept {
  const long data = argument(request.data);
  switch (request.operation) {
    case io_operation::read: return call(SYS_read, request, data, request.size);
    case io_operation::write: return call(SYS_write, request, data, request.size);
    case io_operation::accept: return call(SYS_accept4, request, 0, 0, request.flags);
    case io_operation::connect: return call(SYS_connect, request, data, request.size);
    case io_operation::fsync: return call(SYS_fsync, request);
    default: return -EINVAL;
  }
}

int call_without_blocking(const io_request& request) noexcept {
  const long data = argument(request.data);
  const int flags = request.flags | MSG_DONTWAIT;
  switch (request.operation) {
    case io_operation::recv: return call(SYS_recvfrom, request, data, request.size, flags);
    case io_operation::send: return call(SYS_sendto, request, data, request.size, flags);
    case io_operation::read: return transfer_without_blocking(SYS_preadv2, request);
    case io_operation::write: return transfer_without_blocking(SYS_pwritev2, request);
    default: return call_in_nonblocking_mode(request);
  }
}

}  // namespace spinpark::detail::fibers
