// Release 0.1's side of its fiber hook, in a program with this release's locks and scheduler.
#include <doctest/doctest.h>

#include <spinpark/sched.hpp>
#include <spinpark/waiter_id.hpp>

namespace older {

struct runtime {
  void* (*current)();
  void* park;
  int (*unpark)(const void* word, int count);
};

std::atomic<const runtime*> hook asm("spinpark_fiber_runtime_v1");

}  // namespace older

TEST_CASE("locks of either release find the other's scheduler") {
  static int fiber = 0;
  const older::runtime scheduler{[]() -> void* { return &fiber; }, nullptr,
                                 [](const void* /*word*/, int /*count*/) { return 7; }};
  older::hook = &scheduler;
  CHECK(spinpark::waiter_id::current().value() == reinterpret_cast<std::uintptr_t>(&fiber));
  CHECK(spinpark::detail::unpark(&fiber, spinpark::detail::fiber_asleep, 1) == 7);

  older::hook = nullptr;
  spinpark::sched::scheduler pool(1);
  REQUIRE(older::hook != nullptr);
  CHECK(older::hook.load()->current() == nullptr);
  CHECK(pool.spawn([] { return older::hook.load()->current() != nullptr; }).join());
}
