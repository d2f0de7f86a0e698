// The fiber's side of I/O: which call to make, retries and short transfers, the same on both back
// ends.
#include <spinpark/sched/io.hpp>

#include <poll.h>
#include <sys/uio.h>
#include <algorithm>

#include "crew.hpp"
#include "direct_io.hpp"
#include "io_waits.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

// Keeps a transfer's size within the kernel's result.
constexpr std::size_t largest_transfer = std::size_t{1} << 30;

// Not the kernel's: the read was not made, because it is of a terminal.
constexpr int found_a_terminal = handed_back + 1;

std::uint32_t one_transfer_of(std::size_t size) noexcept {
  return static_cast<std::uint32_t>(std::min(size, largest_transfer));
}

std::error_code error_from(int result) noexcept {
  return result < 0 ? std::error_code(-result, std::generic_category()) : std::error_code();
}

// One public call. Its functions return what the kernel would: a negated error number on failure.
class io_call : io_waits {
 public:
  using io_waits::io_waits;

  // Waits until the operation transfers something or fails.
  int perform(io_operation operation, const void* data, std::size_t size, int flags) {
    if (stop_.stop_requested()) return -ECANCELED;
    retry_state retries;
    for (;;) {
      io_request request{operation, descriptor_, const_cast<void*>(data), one_transfer_of(size),
                         flags};
      int result = retries.edges ? call_without_blocking(request) : attempt(request);
      if (result == -EAGAIN && waits_when_not_ready(request)) {
        const bool is_output = operation == io_operation::write || operation == io_operation::send;
        if (!is_output && retries.is_shut_for_input) {
          return operation == io_operation::accept ? -EINVAL : 0;  // As a blocking call would.
        }
        result = await_progress(is_output ? POLLOUT : POLLIN, retries);
        if (result < 0) return result;
      } else if (result != -EINTR) {
        return result;
      }
      if (const int reason = reason_to_end()) return reason;
    }
  }

  // Transfers `size` bytes, unless the input ends or something fails.
  sched::transfer_result perform_in_full(io_operation operation, const void* data, std::size_t size,
                                         int flags) {
    for (std::size_t done = 0;;) {
      const int result =
          perform(operation, static_cast<const std::byte*>(data) + done, size - done, flags);
      if (result <= 0) return {done, error_from(result)};
      done += static_cast<std::size_t>(result);
      if (done >= size) return {done};
      if (const int reason = reason_to_end()) return {done, error_from(reason)};
    }
  }

  sched::transfer_result perform_once(io_operation operation, void* data, std::size_t size,
                                      int flags) {
    const int result = perform(operation, data, size, flags);
    if (result == found_a_terminal) return read_terminal(static_cast<std::byte*>(data), size);
    return {static_cast<std::size_t>(std::max(result, 0)), error_from(result)};
  }

  sched::transfer_result transfer_at(io_operation operation, const void* data, std::size_t size,
                                     off_t offset) {
    if (offset < 0) return {0, error_from(-EINVAL)};
    if (stop_.stop_requested()) return {0, error_from(-ECANCELED)};
    share_worker();
    for (std::size_t done = 0;;) {
      io_request request{operation, descriptor_,
                         const_cast<std::byte*>(static_cast<const std::byte*>(data)) + done,
                         one_transfer_of(size - done)};
      request.offset = offset + static_cast<off_t>(done);
      int result = transfer_through_cache(request);
      const bool needs_thread = result == -EAGAIN;
      if (needs_thread) result = call_on_thread(request);
      if (result != -EINTR) {
        if (result <= 0) return {done, error_from(result)};
        done += static_cast<std::size_t>(result);
        const bool met_end = needs_thread && operation == io_operation::read &&
                             static_cast<std::uint32_t>(result) < request.size;
        if (done == size || met_end) return {done};
      }
      // Like one system call, a transfer that the cache cut short is not ended by its limit.
      if (const int reason = needs_thread ? reason_to_end() : 0) return {done, error_from(reason)};
    }
  }

  int connect(const sockaddr* address, socklen_t length) {
    for (;;) {
      const int result = perform(io_operation::connect, address, length, 0);
      if (result == -EINPROGRESS || result == -EALREADY) return await_connection();
      if (result != -EAGAIN) return result;
      // A local listener's backlog is full, and no event says when it has room.
      sleep(until_.within(millisecond), stop_);
      if (const int reason = reason_to_end()) return reason;
    }
  }

  [[nodiscard]] int socket_option(int name) const noexcept {
    int value = 0;
    socklen_t size = sizeof value;
    system_call(SYS_getsockopt, descriptor_, SOL_SOCKET, name, argument(&value), argument(&size));
    return value;
  }

 private:
  static bool waits_when_not_ready(const io_request& request) noexcept {
    return request.operation != io_operation::connect &&
           (request.flags & (MSG_DONTWAIT | MSG_ERRQUEUE)) == 0;
  }

  // A wake-up may be spurious, and SO_ERROR is also zero while the attempt goes on.
  int await_connection() {
    for (retry_state retries;;) {
      if (const int readiness = await_progress(POLLOUT, retries); readiness < 0) return readiness;
      if (const int seen = events_now(POLLOUT); seen != 0) {
        const int error = (seen & POLLNVAL) != 0 ? EBADF : socket_option(SO_ERROR);
        if (error != 0 || seen != POLLERR) return -error;
      }
      if (const int reason = reason_to_end()) return reason;
    }
  }

  int attempt(io_request& request) {
    const bool takes_any_file =
        request.operation == io_operation::read || request.operation == io_operation::write;
    if (self_->host->team().backend() == sched::io_backend::io_uring) {
      return takes_any_file ? transfer_with_ring(request) : hand_over(request);
    }
    const file_kind kind = takes_any_file ? kind_of(descriptor_) : file_kind::other;
    if (request.operation == io_operation::fsync || kind == file_kind::storage) {
      return call_on_thread(request);
    }
    if (request.operation == io_operation::read && kind == file_kind::terminal) {
      return found_a_terminal;
    }
    share_worker();
    return call_without_blocking(request);
  }

  // The kernel keeps to VMIN and VTIME only in a read that blocks, which a ring would make on the
  // worker's thread. So they are kept here. With VTIME at 0, a poll waits for VMIN bytes: input is
  // left in the terminal until there is enough, and a read of fewer has to look at intervals.
  sched::transfer_result read_terminal(std::byte* buffer, std::size_t size) {
    constexpr nanoseconds look_interval = 10 * millisecond;
    const terminal_rule rule = rule_of_terminal(descriptor_);
    const std::size_t enough = std::min(rule.least_bytes, size);
    deadline gap_end = rule.least_bytes == 0 ? deadline::after(rule.longest_gap) : deadline{};
    share_worker();
    for (std::size_t done = 0;;) {
      const bool poll_misses = rule.longest_gap == 0 && enough - done < rule.least_bytes;
      if (size == 0 || events_now(POLLIN) != 0 ||
          (poll_misses && bytes_waiting(descriptor_) >= enough - done)) {
        const int result = call_without_blocking(
            {io_operation::read, descriptor_, buffer + done, one_transfer_of(size - done)});
        if (result > 0) {
          done += static_cast<std::size_t>(result);
          if (done >= enough) return {done};
          if (rule.longest_gap != 0) gap_end = deadline::after(rule.longest_gap);
        } else if (result != -EAGAIN && result != -EINTR) {
          return {done, error_from(done == 0 ? result : 0)};
        }
      }
      if (gap_end.has_passed()) return {done};
      const deadline end{std::min(until_.time, gap_end.time)};
      int result = reason_to_end();
      if (result == 0) {
        result = await_ready(descriptor_, POLLIN, poll_misses ? end.within(look_interval) : end);
      }
      if (result < 0) return {done, error_from(result)};
    }
  }

  // The ring would write on the worker's thread, and wait there for room for all of it. A write
  // that cannot be ended early spares the terminal's other users a change of its mode.
  int write_terminal(const io_request& request) {
    if (!until_.is_never() || stop_.stop_possible()) {
      share_worker();
      return call_without_blocking(request);
    }
    const int readiness = await_ready(descriptor_, POLLOUT, until_);
    return readiness < 0 ? readiness : call_on_thread(request);
  }

  // Storage needs read(2) and write(2) themselves: the ring does not lock a file's position, and
  // with O_DIRECT does not even advance it. Asking each time what a descriptor is would undo the
  // ring's batching, and an old answer may be about a file since closed. So the fiber guesses, in
  // ways that transfer nothing if it is wrong, and asks only then.
  int transfer_with_ring(io_request& request) {
    const std::uint64_t bit = std::uint64_t{1} << (static_cast<unsigned>(descriptor_) % 64);
    const bool is_output = request.operation == io_operation::write;
    if ((self_->pipes & bit) != 0 || (self_->non_sockets & bit) == 0) {
      const int result =
          is_output ? write_by_guess(request) : read_by_guess(request, (self_->pipes & bit) != 0);
      if (result != wrong_guess) return result;
    }

    const file_kind kind = kind_of(descriptor_);
    self_->pipes = (self_->pipes & ~bit) | (kind == file_kind::pipe ? bit : 0);
    self_->non_sockets = (self_->non_sockets & ~bit) | (kind != file_kind::socket ? bit : 0);
    if (kind == file_kind::storage) return call_on_thread(request);
    if (kind == file_kind::terminal) return is_output ? write_terminal(request) : found_a_terminal;
    return is_output && kind == file_kind::socket ? write_to_socket(request) : hand_over(request);
  }

  // A recv is the same as a read, except that one of nothing would wait, and use up a datagram.
  int read_by_guess(const io_request& wanted, bool was_pipe) {
    if (!was_pipe && wanted.size == 0) return wrong_guess;
    io_request request{was_pipe ? io_operation::read : io_operation::recv, descriptor_, wanted.data,
                       wanted.size};
    request.expects_stream = was_pipe;
    return hand_over(request);
  }

  // A send is not the same as a write, which can imply MSG_EOR, and some families of socket refuse
  // the MSG_NOSIGNAL that the ring adds to it. A terminal polls like a pipe, but refuses
  // RWF_NOWAIT.
  int write_by_guess(const io_request& wanted) {
    io_request request{io_operation::write, descriptor_, wanted.data, wanted.size, RWF_NOWAIT};
    request.expects_stream = true;
    const int result = hand_over(request);
    return result == -EOPNOTSUPP || result == -EAGAIN ? wrong_guess : result;
  }

  // POLLRDHUP ends every poll in a ring, wanted or not. So once the peer has stopped sending, only
  // a send can wait for room in a non-blocking socket.
  int write_to_socket(io_request& request) {
    const int result = hand_over(request);
    if (result != -EAGAIN || (events_now(POLLRDHUP) & POLLRDHUP) == 0) return result;
    io_request as_send{io_operation::send, descriptor_, request.data, request.size,
                       MSG_NOSIGNAL | (socket_option(SO_TYPE) == SOCK_SEQPACKET ? MSG_EOR : 0)};
    return hand_over(as_send);
  }
};

}  // namespace
}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers

namespace spinpark::inline SPINPARK_ABI::sched {

using detail::fibers::error_from;
using detail::fibers::io_call;
using detail::fibers::io_operation;

transfer_result read(int descriptor, void* buffer, std::size_t size, const limit& within) {
  return io_call(descriptor, within).perform_once(io_operation::read, buffer, size, 0);
}

// MSG_WAITALL is done here, since the kernel ignores it in a call that must not block.
transfer_result recv(int descriptor, void* buffer, std::size_t size, int flags,
                     const limit& within) {
  io_call call(descriptor, within);
  const bool fills = (flags & (MSG_WAITALL | MSG_PEEK)) == MSG_WAITALL &&
                     call.socket_option(SO_TYPE) == SOCK_STREAM;
  flags &= ~MSG_WAITALL;
  return fills ? call.perform_in_full(io_operation::recv, buffer, size, flags)
               : call.perform_once(io_operation::recv, buffer, size, flags);
}

transfer_result write(int descriptor, const void* data, std::size_t size, const limit& within) {
  return io_call(descriptor, within).perform_in_full(io_operation::write, data, size, 0);
}

transfer_result send(int descriptor, const void* data, std::size_t size, int flags,
                     const limit& within) {
  return io_call(descriptor, within)
      .perform_in_full(io_operation::send, data, size, flags | MSG_NOSIGNAL);
}

transfer_result pread(int descriptor, void* buffer, std::size_t size, off_t offset,
                      const limit& within) {
  return io_call(descriptor, within).transfer_at(io_operation::read, buffer, size, offset);
}

transfer_result pwrite(int descriptor, const void* data, std::size_t size, off_t offset,
                       const limit& within) {
  return io_call(descriptor, within).transfer_at(io_operation::write, data, size, offset);
}

accept_result accept(int listener, const limit& within) {
  const int result =
      io_call(listener, within).perform(io_operation::accept, nullptr, 0, SOCK_CLOEXEC);
  return {std::max(result, -1), error_from(result)};
}

std::error_code connect(int descriptor, const sockaddr* address, socklen_t length,
                        const limit& within) {
  return error_from(io_call(descriptor, within).connect(address, length));
}

std::error_code fsync(int descriptor, const limit& within) {
  return error_from(io_call(descriptor, within).perform(io_operation::fsync, nullptr, 0, 0));
}

}  // namespace spinpark::inline SPINPARK_ABI::sched
