#include <memory>
#include <stdexcept>

#include "fixture.hpp"

namespace test {
namespace {

// Half of the fibers and threads push, and the rest pop. Each call gets `patience()` and is
// retried.
void check_delivery(sched::scheduler& pool, std::size_t capacity,
                    const std::function<sched::limit()>& patience) {
  constexpr int producers = 11;
  constexpr int each = 100;
  sched::channel<std::pair<int, int>> queue(capacity);
  std::atomic<int> producing{producers};
  std::atomic<int> total{0};
  std::atomic<int> out_of_order{0};
  run_mixed(pool, 2 * producers - 2, 2, [&](int index) {
    if (index % 2 == 0) {
      for (int number = 1; number <= each;)
        number += queue.push({index, number}, patience()) ? 1 : 0;
      if (--producing == 0) queue.close();
      return;
    }
    std::vector<int> latest(2 * producers);
    while (!queue.is_closed() || queue.size() != 0) {
      const auto item = queue.pop(patience());
      if (!item) continue;
      const int before = std::exchange(latest[static_cast<std::size_t>(item->first)], item->second);
      out_of_order += before < item->second ? 0 : 1;
      total += item->second;
    }
  });
  CHECK(total == producers * each * (each + 1) / 2);
  CHECK(out_of_order == 0);
}

TEST_CASE("a channel delivers everything once and in order, among fibers and threads") {
  on_every_pool([](sched::scheduler& pool) {
    check_delivery(pool, 1, [] { return sched::limit(); });
    check_delivery(pool, 7, [] { return sched::limit(); });
    check_delivery(pool, 2, [] { return sched::limit(200us); });
  });
}

TEST_CASE("a burst of pushes reaches as many waiters") {
  in_a_fiber([](sched::scheduler& pool) {
    sched::channel<int> queue(20);
    std::atomic<int> total{0};
    run_mixed(pool, 21, 0, [&](int index) {
      if (index < 20) {
        total += queue.pop().value_or(0);
      } else {
        for (int count = 0; count < 20; ++count) queue.push(1);
      }
    });
    CHECK(total == 20);
  });
}

TEST_CASE("a channel is bounded, and a push that fails keeps its value") {
  CHECK_THROWS_AS(sched::channel<int>(0), std::invalid_argument);
  in_a_fiber([](sched::scheduler& pool) {
    sched::channel<std::unique_ptr<int>> queue(1);
    CHECK(!queue.try_pop());
    CHECK(!queue.pop(500us));
    start(pool, [&] { CHECK(!queue.pop(sched::get_stop_token())); });
    CHECK(queue.try_push(std::make_unique<int>(1)));

    const auto refused = [&](const std::function<sched::limit()>& within) {
      auto value = std::make_unique<int>(2);
      CHECK(!queue.push(std::move(value), within()));
      CHECK(value != nullptr);  // NOLINT(bugprone-use-after-move): that is the promise.
    };
    CHECK(!queue.try_push(nullptr));
    refused([] { return 500us; });
    start(pool, [&] { refused(sched::get_stop_token); });
    auto blocked = start(pool, [&] { refused([] { return sched::limit(); }); });
    sched::yield();
    queue.close();
    blocked.join();
    CHECK(**queue.pop() == 1);
    CHECK(!queue.pop());
  });
}

TEST_CASE("a waiter whose value throws passes its turn on") {
  struct fragile {
    explicit fragile(bool fails) : fails_to_copy(fails) {}
    fragile(const fragile& other) : fails_to_copy(false) {
      if (other.fails_to_copy) throw std::range_error("copy");
    }
    bool fails_to_copy;
  };
  in_a_fiber([](sched::scheduler& pool) {
    sched::channel<fragile> queue(1);
    queue.push(fragile(false));
    auto failing = start(pool, [&] { queue.push(fragile(true)); });
    auto following = start(pool, [&] { queue.push(fragile(false)); });
    sched::yield();
    CHECK(queue.pop().has_value());
    CHECK(queue.pop().has_value());
    CHECK_THROWS_AS(failing.join(), std::range_error);
    following.join();
  });
}

}  // namespace
}  // namespace test
