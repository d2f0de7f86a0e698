#include <spinpark/detail/platform.hpp>

#include "scene.hpp"
#include "support/process.hpp"

namespace soak {

void actor::dawdle() {
  if (!one_in(dawdle_rate)) return;
  if (one_in(3)) return rest(std::chrono::microseconds(below(200)));
  for (int pauses = below(300); pauses > 0; --pauses) spinpark::detail::pause_cpu();
}

void actor::stop_another(bool sees_it_end) {
  actor& other = cast_[static_cast<std::size_t>(below(static_cast<int>(cast_.size())))];
  if (!other.is_stoppable_.load(relaxed) || !other.stop.request_stop()) return;
  record(fault::cancellation);
  while (sees_it_end && other.is_stoppable_.load(relaxed)) rest(std::chrono::microseconds(100));
}

void actor::maybe_fork(const std::function<void()>& in_child) {
  if (!one_in(fork_rate)) return;
  record(fault::fork);
  const pid_t child = test::start_copy([&] {
    allow_all_timers();
    in_child();
    return true;
  });
  // Shorter than the round's own limit, so that the report names the child.
  const test::outcome ended = test::reap(child, std::chrono::seconds(15));
  require(ended.status == 0, ended.timed_out ? "a fork child hung" : "a fork child failed");
}

}  // namespace soak
