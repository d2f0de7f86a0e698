// The fiber's side of I/O: limits, retries and short transfers, the same on both back ends.
#include <spinpark/sched/io.hpp>

#include <poll.h>
#include <algorithm>
#include <stdexcept>

#include <spinpark/sched/blocking.hpp>

#include "crew.hpp"
#include "direct_io.hpp"

namespace spinpark::detail::fibers {
namespace {

// Keeps a transfer's size within the kernel's result.
constexpr std::size_t largest_transfer = std::size_t{1} << 30;

std::error_code error_from(int result) noexcept {
  return result < 0 ? std::error_code(-result, std::generic_category()) : std::error_code();
}

// One public call. Its functions return what the kernel would: a negated error number on failure.
class io_call {
 public:
  io_call(int descriptor, const sched::limit& within)
      : descriptor_(descriptor),
        until_{within.time().time_since_epoch().count()},
        stop_(within.stop_token()) {
    if (self_ == nullptr) {
      throw std::logic_error("spinpark::sched: input and output calls are for fibers only");
    }
  }

  // Waits until the operation transfers something or fails.
  int perform(io_operation operation, const void* data, std::size_t size, int flags) {
    if (stop_.stop_requested()) return -ECANCELED;
    for (;;) {
      io_request request{operation, descriptor_, const_cast<void*>(data),
                         static_cast<std::uint32_t>(std::min(size, largest_transfer)), flags};
      int result = attempt(request);
      if (result == -EAGAIN && waits_when_not_ready(request)) {
        const bool is_output = operation == io_operation::write || operation == io_operation::send;
        result = await_ready(is_output ? POLLOUT : POLLIN);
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
    return {static_cast<std::size_t>(std::max(result, 0)), error_from(result)};
  }

  int connect(const sockaddr* address, socklen_t length) {
    for (;;) {
      const int result = perform(io_operation::connect, address, length, 0);
      if (result == -EINPROGRESS || result == -EALREADY) {
        const int readiness = await_ready(POLLOUT);
        return readiness < 0 ? readiness : -socket_option(SO_ERROR);
      }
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

  [[nodiscard]] int reason_to_end() const noexcept {
    if (stop_.stop_requested()) return -ECANCELED;
    return until_.has_passed() ? -ETIMEDOUT : 0;
  }

  int attempt(io_request& request) {
    if (self_->host->team().backend() == sched::io_backend::io_uring) return hand_over(request);
    if (is_on_storage(request)) return call_on_storage(request);
    // A descriptor that is always ready must not let one fiber keep its worker.
    constexpr unsigned calls_per_turn = 16;
    if (++self_->direct_calls % calls_per_turn == 0) sched::yield();
    return call_without_blocking(request);
  }

  // The limit can still end a call that had to queue for a thread, but not one that has begun.
  int call_on_storage(const io_request& request) {
    const bool was_in_time = !until_.has_passed();
    return sched::run_blocking([&] {
      const int reason = was_in_time ? reason_to_end() : 0;
      return reason != 0 ? reason : call_plainly(request);
    });
  }

  int await_ready(int events) {
    io_request request{io_operation::await_ready, descriptor_, nullptr, 0, events};
    return hand_over(request);
  }

  // Returns only when the poller has completed the request, even if the limit comes first. A
  // transfer that wins that race is reported, so no data is lost.
  int hand_over(io_request& request) {
    constexpr nanoseconds cancel_again_after = 10 * millisecond;
    poller& carrier = self_->host->io();  // It keeps the request, wherever the fiber moves.
    carrier.start(request);
    if (request.state.await(event_word::done, until_, stop_)) return request.result;
    do {
      carrier.cancel(request);
    } while (!request.state.await(event_word::done, deadline::after(cancel_again_after)));
    const bool was_cut_short = request.result == -ECANCELED || request.result == -EINTR;
    return was_cut_short ? reason_to_end() : request.result;
  }

  context* const self_ = running_fiber();
  const int descriptor_;
  const deadline until_;
  const std::stop_token& stop_;
};

}  // namespace
}  // namespace spinpark::detail::fibers

namespace spinpark::sched {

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

}  // namespace spinpark::sched
