// Running one test on every size of scheduler and both back ends.
#pragma once

#include <doctest/doctest.h>
#include <atomic>
#include <chrono>
#include <cstddef>
#include <functional>
#include <initializer_list>
#include <thread>
#include <vector>

#include <spinpark/sched.hpp>

#include "support/threads.hpp"

namespace test {

namespace sched = spinpark::sched;
using namespace std::chrono_literals;
using steady = std::chrono::steady_clock;
using pool_test = std::function<void(sched::scheduler&)>;

#ifdef SPINPARK_DETAIL_TSAN
inline constexpr bool fibers_are_costly = true;  // To ThreadSanitizer, as much as threads.
#else
inline constexpr bool fibers_are_costly = false;
#endif

inline void on_pools(std::initializer_list<std::size_t> sizes, const pool_test& body) {
  for (const sched::io_backend wanted : {sched::io_backend::automatic, sched::io_backend::epoll}) {
    for (const std::size_t workers : sizes) {
      if (fibers_are_costly && workers > 8) continue;
      sched::scheduler pool(workers, {.backend = wanted});
      const bool uses_epoll = pool.backend() == sched::io_backend::epoll;
      CAPTURE(workers);
      CAPTURE(uses_epoll);
      body(pool);
    }
  }
}

inline void on_every_pool(const pool_test& body) { on_pools({1, 2, 8, 64}, body); }
inline void on_parallel_pools(const pool_test& body) { on_pools({2, 8, 64}, body); }

// The same, with the body itself on a fiber.
inline void in_a_fiber(const pool_test& body) {
  on_every_pool([&](sched::scheduler& pool) { pool.spawn([&] { body(pool); }).join(); });
}

// One type for every test's fibers, which keeps the suite quick to compile.
inline sched::fiber<void> start(sched::scheduler& pool, std::function<void()> body) {
  return pool.spawn(std::move(body));
}

// Runs `body(index)` on fibers and threads at once, and joins them. The fibers are numbered first.
inline void run_mixed(sched::scheduler& pool, int fibers, int threads,
                      const std::function<void(int)>& body) {
  std::vector<sched::fiber<void>> handles(static_cast<std::size_t>(fibers));
  int index = 0;
  for (auto& handle : handles) handle = start(pool, [&body, own = index++] { body(own); });
  run_threads(threads, [&](int thread) { body(fibers + thread); });
  for (auto& handle : handles) handle.join();
}

// As wait_until(), but it frees a fiber's worker.
inline void await(const std::function<bool()>& reached) {
  while (!reached()) sched::sleep_for(50us);
}

// Occupies the caller's worker, as a long computation would.
inline void hog_until(const std::function<bool()>& reached) {
  while (!reached()) std::this_thread::yield();
}

// Has the calling fiber stolen, by queueing it behind one that keeps the worker for a while.
[[gnu::always_inline]] inline void move_to_another_worker(sched::scheduler& pool) {
  const auto origin = sched::current_worker();
  do {
    const auto give_up = steady::now() + 5ms;
    pool.spawn([=] {
          hog_until([&] { return sched::current_worker() != origin || steady::now() > give_up; });
        })
        .detach();
    sched::yield();
  } while (sched::current_worker() == origin);
}

// The code of the std::system_error that `call` throws, if it does.
inline std::error_code error_of(const std::function<void()>& call) {
  try {
    call();
  } catch (const std::system_error& failure) {
    return failure.code();
  }
  return {};
}

}  // namespace test
