#include "direct_io.hpp"

#include <fcntl.h>
#include <pthread.h>
#include <sys/ioctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/uio.h>
#include <termios.h>
#include <memory>
#include <mutex>

#include <spinpark/detail/mutex/brief_lock.hpp>

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

int call(long number, const io_request& request, long a = 0, long b = 0, long c = 0, long d = 0,
         long e = 0) noexcept {
  return static_cast<int>(system_call(number, request.descriptor, a, b, c, d, e));
}

// Keeps one fiber from restoring a descriptor's mode under another.
constinit brief_lock changing_mode;

// The holder is not in a fork's child.
[[gnu::constructor]] void free_lock_in_fork_children() noexcept {
  pthread_atfork(nullptr, nullptr, [] { std::construct_at(&changing_mode); });
}

// For calls with no flag of their own against blocking.
int call_in_nonblocking_mode(const io_request& request) noexcept {
  const std::lock_guard held(changing_mode);
  const int mode = call(SYS_fcntl, request, F_GETFL);
  if (mode < 0) return mode;
  if ((mode & O_NONBLOCK) != 0) return call_plainly(request);
  if (const int error = call(SYS_fcntl, request, F_SETFL, mode | O_NONBLOCK)) return error;
  const int result = call_plainly(request);
  call(SYS_fcntl, request, F_SETFL, mode);
  return result;
}

int transfer_with_nowait(const io_request& request) noexcept {
  const iovec whole{request.data, request.size};
  return call(request.operation == io_operation::read ? SYS_preadv2 : SYS_pwritev2, request,
              argument(&whole), 1, request.offset, 0, RWF_NOWAIT);
}

int transfer_without_blocking(const io_request& request) noexcept {
  const int result = transfer_with_nowait(request);
  return result == -EOPNOTSUPP || result == -ENOSYS ? call_in_nonblocking_mode(request) : result;
}

// fstat() can wait for a network file system's server, so it serves only where statx() is refused.
mode_t type_of(int descriptor) noexcept {
  struct statx cached {};
  if (system_call(SYS_statx, descriptor, argument(""), AT_EMPTY_PATH | AT_STATX_DONT_SYNC,
                  STATX_TYPE, argument(&cached)) == 0) {
    return cached.stx_mode & S_IFMT;
  }
  struct stat status {};
  system_call(SYS_fstat, descriptor, argument(&status));
  return status.st_mode & S_IFMT;
}

bool is_terminal(int descriptor) noexcept {
  termios settings{};
  return system_call(SYS_ioctl, descriptor, TCGETS, argument(&settings)) == 0;
}

// Only tmpfs and its kin have seals. fstatfs() could wait for a network file system's server.
bool is_in_memory(const io_request& request) noexcept {
  return call(SYS_fcntl, request, F_GET_SEALS) >= 0;
}

bool is_at_end(const io_request& request) noexcept {
  struct statx cached {};
  return call(SYS_statx, request, argument(""), AT_EMPTY_PATH | AT_STATX_DONT_SYNC, STATX_SIZE,
              argument(&cached)) == 0 &&
         static_cast<std::uint64_t>(request.offset) >= cached.stx_size;
}

}  // namespace

file_kind kind_of(int descriptor) noexcept {
  switch (type_of(descriptor)) {
    case S_IFSOCK: return file_kind::socket;
    case S_IFIFO: return file_kind::pipe;
    case S_IFREG:
    case S_IFBLK: return file_kind::storage;
    case S_IFCHR: return is_terminal(descriptor) ? file_kind::terminal : file_kind::other;
    default: return file_kind::other;
  }
}

terminal_rule rule_of_terminal(int descriptor) noexcept {
  termios settings{};
  system_call(SYS_ioctl, descriptor, TCGETS, argument(&settings));
  // A pseudoterminal's master reports the settings of the other end, and does not follow them.
  unsigned number = 0;
  if ((settings.c_lflag & ICANON) != 0 ||
      system_call(SYS_ioctl, descriptor, TIOCGPTN, argument(&number)) == 0) {
    return {};
  }
  return {settings.c_cc[VMIN], settings.c_cc[VTIME] * 100 * millisecond};
}

std::size_t bytes_waiting(int descriptor) noexcept {
  unsigned count = 0;
  system_call(SYS_ioctl, descriptor, FIONREAD, argument(&count));
  return count;
}

int transfer_through_cache(const io_request& request) noexcept {
  constexpr std::uint32_t longest_copy = 256 << 10;  // More would keep the worker too long.
  if (request.size > longest_copy) return -EAGAIN;
  // RWF_NOWAIT still waits for the device under O_DIRECT, and could split an append in two.
  // Asking doubles the cost, and a read that is not of whole sectors cannot reach the device.
  constexpr off_t sector = 512;
  const bool is_write = request.operation == io_operation::write;
  const int unfit = O_DIRECT | (is_write ? O_APPEND | O_SYNC : 0);
  if ((is_write || (request.size % sector == 0 && request.offset % sector == 0)) &&
      (call(SYS_fcntl, request, F_GETFL) & unfit) != 0) {
    return -EAGAIN;
  }
  const int result = transfer_with_nowait(request);
  // A write could wait for the file's lock, through the whole of another's.
  if (result == -EOPNOTSUPP && !is_write && is_in_memory(request)) return call_plainly(request);
  // Linux 5.9 and 5.10 can return 0 in place of EAGAIN.
  return result > 0 || (result == 0 && is_at_end(request)) ? result : -EAGAIN;
}

int call_plainly(const io_request& request) noexcept {
  const long data = argument(request.data);
  if (request.offset != current_position) {
    return call(request.operation == io_operation::read ? SYS_pread64 : SYS_pwrite64, request, data,
                request.size, request.offset);
  }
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
    case io_operation::read: return transfer_without_blocking(request);
    case io_operation::write:
      // A vectored write of nothing never reaches the file, so it would send no empty datagram.
      if (request.size == 0 && kind_of(request.descriptor) == file_kind::socket) {
        return call(SYS_sendto, request, data, 0, flags);
      }
      return transfer_without_blocking(request);
    default: return call_in_nonblocking_mode(request);
  }
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
