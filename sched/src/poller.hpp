// A worker's link to the kernel: it carries I/O requests, and it is what the worker sleeps in.
#pragma once

#include <poll.h>
#include <unistd.h>
#include <atomic>
#include <cstdint>
#include <limits>
#include <memory>
#include <system_error>

#include <spinpark/sched/detail/event_word.hpp>

#include "sanitizers.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

enum class io_operation { await_ready, read, write, recv, send, accept, connect, fsync };

// What the kernel says to a recv on anything but a socket.
inline constexpr int wrong_guess = -ENOTSOCK;
// Not the kernel's: the request was never made, and the fiber must start it where it now runs.
inline constexpr int handed_back = std::numeric_limits<int>::min();

inline constexpr off_t current_position = -1;

// Lives on the stack of a fiber, which stays until `state` is done.
struct io_request {
  io_operation operation;
  int descriptor;
  void* data = nullptr;
  std::uint32_t size = 0;
  int flags = 0;  // For await_ready, the poll events; for write, those of pwritev2().
  // A read or write on what is only believed to be a pipe or a socket. If it could be a regular
  // file or a terminal, it is not made, and ends in `wrong_guess`.
  bool expects_stream = false;
  off_t offset = current_position;  // Anything else never goes to a poller.

  int result = 0;  // The kernel's: a negated error number on failure.
  event_word state{};
  io_request* ahead = nullptr;
  io_request* behind = nullptr;

  void complete(int outcome) noexcept {
    result = outcome;
    state.raise(event_word::done);
  }
};

// The values of a worker's rest word.
inline constexpr std::uint32_t worker_awake = 0;
inline constexpr std::uint32_t worker_asleep = 1;

// start() and sleep() are for the owning worker; any worker may call the rest.
class poller {
 public:
  virtual ~poller() = default;

  // May hold the request back until the next poll() or sleep(), to send many at once.
  virtual void start(io_request& request) = 0;
  // Asks for an early completion. That can miss, so the caller asks again until it comes.
  virtual void cancel(io_request& request) noexcept = 0;
  // Completes what has finished, without waiting.
  virtual void poll() noexcept = 0;
  // Waits for a completion, a wake() or the time, unless the rest word says awake.
  virtual void sleep(nanoseconds until) noexcept = 0;
  // From any thread, after setting the rest word to awake.
  virtual void wake() noexcept = 0;

  [[nodiscard]] bool has_requests() const noexcept {
    return requests_.load(std::memory_order_relaxed) != 0;
  }

 protected:
  // Call under the poller's lock.
  void count_requests(int change) noexcept {
    requests_.store(requests_.load(std::memory_order_relaxed) + change, std::memory_order_relaxed);
  }

 private:
  atomic<int> requests_{0};
};

// Both throw std::system_error if the kernel refuses. The epoll one takes only await_ready.
// `is_shared` says that there are other workers.
std::unique_ptr<poller> make_ring_poller(const futex_word& rest, bool is_shared);
std::unique_ptr<poller> make_epoll_poller(const futex_word& rest, bool is_shared);

// poll(2) without waiting. Returns the kernel's result.
inline long poll_now(pollfd* descriptors, std::size_t count) noexcept {
  timespec no_time{};
  return system_call(SYS_ppoll, argument(descriptors), static_cast<long>(count),
                     argument(&no_time));
}

// One of a poller's own descriptors.
class owned_descriptor {
 public:
  // Takes the result of the call that `what` names.
  owned_descriptor(int number, const char* what) : number_(number) {
    if (number < 0) throw std::system_error(errno, std::generic_category(), what);
  }
  owned_descriptor(const owned_descriptor&) = delete;
  owned_descriptor& operator=(const owned_descriptor&) = delete;
  ~owned_descriptor() { close(number_); }

  [[nodiscard]] int number() const noexcept { return number_; }

 private:
  int number_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
