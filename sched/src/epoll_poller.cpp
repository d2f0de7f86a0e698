// The epoll back end. It only reports readiness; the fiber then makes the call itself.
#include <sys/epoll.h>
#include <algorithm>
#include <array>
#include <climits>
#include <mutex>
#include <span>
#include <vector>

#include <spinpark/detail/mutex/brief_lock.hpp>

#include "circle.hpp"
#include "doorbell.hpp"
#include "poller.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

// Events name a descriptor, not a request, so one that arrives late is only a spurious wake-up.
// It can even be about an earlier file of that number, which a duplicate has kept open.
// Interest is one-shot, so a descriptor needs no unregistering when its fiber moves or closes it.
class epoll_poller final : public poller {
 public:
  explicit epoll_poller(const futex_word& rest) : rest_(rest) {
    if (const int error = control(EPOLL_CTL_ADD, bell_.number(), EPOLLIN); error < 0) {
      throw std::system_error(-error, std::generic_category(), "spinpark::sched: epoll_ctl");
    }
  }

  void start(io_request& request) override {
    const std::lock_guard held(lock_);
    const auto index = static_cast<std::size_t>(request.descriptor);
    if (index >= waiting_.size()) {
      observe(this);
      waiting_.resize(2 * index + 1);
      publish(this);
    }
    watch_list& list = waiting_[index];
    if (list.is_empty()) list.events = 0;
    list.events |= static_cast<std::uint32_t>(request.flags);
    list.append(request);
    count_requests(+1);
    watch(request.descriptor);
  }

  void cancel(io_request& request) noexcept override {
    const std::lock_guard held(lock_);
    if (!request.state.has(event_word::done)) finish(request, -ECANCELED);
  }

  void poll() noexcept override { collect(0, /*is_sleeper=*/false); }

  void sleep(nanoseconds until) noexcept override {
    if (rest_.load() != worker_asleep) return;
    collect(until == end_of_time ? until : std::max<nanoseconds>(until - now(), 0),
            /*is_sleeper=*/true);
  }

  void wake() noexcept override { bell_.ring(); }

 private:
  struct watch_list : circle<io_request> {
    std::uint32_t events = 0;  // At least those that its requests want.
  };

  static constexpr int batch = 128;
  static constexpr long call_epoll_pwait2 = 441;  // Linux 5.11; the same on every processor.

  int control(int operation, int descriptor, std::uint32_t events) const noexcept {
    epoll_event interest{events, {}};
    interest.data.fd = descriptor;
    return static_cast<int>(
        system_call(SYS_epoll_ctl, epoll_.number(), operation, descriptor, argument(&interest)));
  }

  watch_list& waiting_for(int descriptor) noexcept {
    return waiting_[static_cast<std::size_t>(descriptor)];
  }

  void finish(io_request& request, int result) noexcept {
    waiting_for(request.descriptor).remove(request);
    count_requests(-1);
    request.complete(result);
  }

  // Asks for whatever the descriptor's waiters want, and fails them if it cannot be watched.
  void watch(int descriptor) noexcept {
    const std::uint32_t events = EPOLLONESHOT | waiting_for(descriptor).events;
    int error = control(EPOLL_CTL_MOD, descriptor, events);
    if (error == -ENOENT) error = control(EPOLL_CTL_ADD, descriptor, events);
    if (error == 0) return;
    waiting_for(descriptor).visit_while([&](io_request& request) {
      finish(request, error);
      return true;
    });
  }

  void dispatch(int descriptor, std::uint32_t events) noexcept {
    watch_list& list = waiting_for(descriptor);
    list.events = 0;
    list.visit_while([&](io_request& request) {
      const auto wanted = static_cast<std::uint32_t>(request.flags);
      if ((events & (wanted | EPOLLERR | EPOLLHUP)) != 0) {
        finish(request, 0);
      } else {
        list.events |= wanted;
      }
      return true;
    });
    if (!list.is_empty()) watch(descriptor);
  }

  long wait(epoll_event* events, nanoseconds span) noexcept {
    if (span != 0 && span != end_of_time && has_fine_timeouts_) {
      const timespec timeout{span / second, span % second};
      const long count = system_call(call_epoll_pwait2, epoll_.number(), argument(events), batch,
                                     argument(&timeout));
      if (count != -ENOSYS && count != -EPERM) return count;
      has_fine_timeouts_ = false;
    }
    const long milliseconds =
        span == end_of_time ? -1 : std::min<long>((span + millisecond - 1) / millisecond, INT_MAX);
    return system_call(SYS_epoll_pwait, epoll_.number(), argument(events), batch, milliseconds);
  }

  // Only the sleeper silences the bell, so nobody else can take its wake-up.
  void collect(nanoseconds span, bool is_sleeper) noexcept {
    std::array<epoll_event, batch> events;
    const long count = wait(events.data(), span);
    if (count <= 0) return;
    const std::lock_guard held(lock_);
    for (const epoll_event& event : std::span(events.data(), static_cast<std::size_t>(count))) {
      if (event.data.fd != bell_.number()) {
        dispatch(event.data.fd, event.events);
      } else if (is_sleeper) {
        bell_.silence();
      }
    }
  }

  const futex_word& rest_;
  const owned_descriptor epoll_{epoll_create1(EPOLL_CLOEXEC), "spinpark::sched: epoll_create1"};
  const doorbell bell_;
  bool has_fine_timeouts_ = true;
  brief_lock lock_;
  std::vector<watch_list> waiting_;  // By descriptor.
};

}  // namespace

std::unique_ptr<poller> make_epoll_poller(const futex_word& rest, bool /*is_shared*/) {
  return std::make_unique<epoll_poller>(rest);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
