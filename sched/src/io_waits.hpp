// The ways in which one input or output call can wait, each within the call's limit.
#pragma once

#include <poll.h>
#include <memory>
#include <optional>
#include <stdexcept>
#include <utility>

#include <spinpark/sched/blocking.hpp>
#include <spinpark/sched/limit.hpp>
#include <spinpark/sched/this_fiber.hpp>

#include "crew.hpp"
#include "direct_io.hpp"
#include "edge_watch.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

// Its functions return what the kernel would: a negated error number on failure.
class io_waits {
 public:
  io_waits(int descriptor, const sched::limit& within)
      : descriptor_(descriptor),
        until_{within.time().time_since_epoch().count()},
        stop_(within.stop_token()) {
    if (self_ == nullptr) {
      throw std::logic_error("spinpark::sched: input and output calls are for fibers only");
    }
  }

 protected:
  // What the waits of one transfer have shown.
  struct retry_state {
    bool has_waited = false;
    int false_alarms = 0;  // In a row: the attempt failed, and the descriptor still polls as ready.
    bool is_shut_for_input = false;
    std::optional<edge_watch> edges;
  };

  [[nodiscard]] int reason_to_end() const noexcept {
    if (stop_.stop_requested()) return -ECANCELED;
    return until_.has_passed() ? -ETIMEDOUT : 0;
  }

  [[nodiscard]] int events_now(int wanted) const noexcept {
    pollfd state{descriptor_, static_cast<short>(wanted), 0};
    poll_now(&state, 1);
    return state.revents;
  }

  // After an attempt has failed, waits until another may succeed. One false alarm can be a race
  // with another user of the descriptor. A run of them is a state that a poll cannot wait through.
  int await_progress(int events, retry_state& retries) {
    constexpr int most_false_alarms = 3;
    if (std::exchange(retries.has_waited, true)) {
      const int seen = events_now(events | POLLRDHUP);
      retries.is_shut_for_input = (seen & POLLRDHUP) != 0;
      if (retries.is_shut_for_input && events == POLLIN) return 0;
      retries.false_alarms = seen != 0 ? retries.false_alarms + 1 : 0;
    }
    int result = 0;
    if (!retries.edges) {
      if (retries.false_alarms < most_false_alarms) return await_ready(descriptor_, events, until_);
      retries.edges.emplace(descriptor_, events);
    } else if (retries.edges->is_working()) {
      result = await_ready(retries.edges->number(), POLLIN, until_);
    } else {
      sleep(until_.within(millisecond), stop_);
    }
    retries.edges->reset();
    return result;
  }

  // A descriptor that is always ready must not let one fiber keep its worker.
  void share_worker() {
    constexpr unsigned calls_per_turn = 16;
    if (++self_->direct_calls % calls_per_turn == 0) sched::yield();
  }

  // The limit can still end a call that had to queue for a thread, but not one that has begun.
  int call_on_thread(const io_request& request) {
    const bool was_in_time = !until_.has_passed();
    return sched::run_blocking([&] {
      const int reason = was_in_time ? reason_to_end() : 0;
      return reason != 0 ? reason : call_plainly(request);
    });
  }

  // Reaching an `end` that is before the call's own limit is no error.
  int await_ready(int descriptor, int events, deadline end) {
    io_request request{io_operation::await_ready, descriptor, nullptr, 0, events};
    return hand_over(request, end);
  }

  int hand_over(io_request& request) { return hand_over(request, until_); }

  int hand_over(io_request& request, deadline end) {
    for (bool is_urgent = false;; is_urgent = true) {
      const int result = carry_out(request, is_urgent, end);
      if (result != handed_back) return result;
      std::construct_at(&request.state);
    }
  }

  // Returns only when the poller has completed the request, even if the limit comes first. A
  // transfer that wins that race is reported, so no data is lost.
  int carry_out(io_request& request, bool is_urgent, deadline end) {
    constexpr nanoseconds cancel_again_after = 10 * millisecond;
    poller& carrier = self_->host->io();  // It keeps the request, wherever the fiber moves.
    carrier.start(request);
    if (is_urgent) carrier.poll();  // Or a run of busy workers could hand it back for ever.
    if (request.state.await(event_word::done, end, stop_)) return request.result;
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

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
