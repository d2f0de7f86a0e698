// A program on spinpark's own types. Each argument names a lock that it contends for, and with none
// it deadlocks.
#include <mutex>

#include <spinpark/mutex.hpp>
#include <spinpark/set_name.hpp>

#include "staging.hpp"

namespace shop {

spinpark::mutex stock;

struct order {
  spinpark::mutex lock;
};

[[gnu::noinline]] void operator<<(order& placed, int /*item*/) {
  const std::lock_guard guard(placed.lock);  // @add_item
  test::stay_on_stack();
}

[[gnu::noinline]] void check_out(const char* name) {
  order placed;
  spinpark::set_name(placed.lock, name);
  placed.lock.lock();  // @check_out
  const std::jthread waiter = test::start_waiter([&] { placed << 1; });
  placed.lock.unlock();
}

}  // namespace shop

int main(int argc, char** argv) {
  alarm(50);
  for (int index = 1; index < argc; ++index) shop::check_out(argv[index]);
  if (argc > 1) return 0;
  const std::lock_guard guard(shop::stock);
  shop::stock.lock();  // @relock
}
