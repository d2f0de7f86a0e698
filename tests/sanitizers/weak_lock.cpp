// A lock that is annotated as ours are, but orders nothing. ThreadSanitizer must report it once the
// annotations are off, or the run without them proves nothing.
#include <atomic>

#include <spinpark/detail/tracing/annotations.hpp>

#include "support/threads.hpp"

int main() {
  using namespace spinpark::detail;
  std::atomic<int> turn{0};
  int count = 0;
  test::run_threads(2, [&](int own) {
    test::wait_until([&] { return turn.load(std::memory_order_relaxed) == own; });
    annotated_acquire(&turn, hold::exclusive, /*may_fail=*/false, [] { return true; });
    ++count;
    annotated_release(&turn, hold::exclusive,
                      [&] { turn.store(own + 1, std::memory_order_relaxed); });
  });
  return count == 2 ? 0 : 1;
}
