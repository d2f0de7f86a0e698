// Two fibers on one worker: the first holds a lock while the second waits for it. With an argument,
// they deadlock.
#include <mutex>

#include <spinpark/latch.hpp>
#include <spinpark/mutex.hpp>
#include <spinpark/sched.hpp>

#include "staging.hpp"

namespace mill {

spinpark::mutex wheel;
spinpark::mutex stone;
spinpark::latch wheel_is_held(1);
spinpark::latch stone_is_held(1);

[[gnu::noinline]] void turn(bool wants_stone) {
  const std::lock_guard guard(wheel);  // @turn
  wheel_is_held.count_down();
  stone_is_held.wait();  // The one worker comes back here only once the other fiber has parked.
  spinpark::sched::sleep_for(std::chrono::milliseconds(10));
  if (wants_stone) stone.lock();
}

[[gnu::noinline]] void grind() {
  wheel_is_held.wait();
  const std::lock_guard first(stone);
  stone_is_held.count_down();
  const std::lock_guard second(wheel);  // @grind
}

}  // namespace mill

int main(int argc, char** /*argv*/) {
  alarm(50);
  spinpark::sched::scheduler workers(1);
  auto holder = workers.spawn(mill::turn, argc > 1);
  auto waiter = workers.spawn(mill::grind);
  holder.join();
  waiter.join();
}
