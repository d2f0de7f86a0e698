// Built without NDEBUG: what the standard leaves undefined must abort, and say why.
#include <doctest/doctest.h>

#include <sys/resource.h>
#include <array>
#include <coroutine>
#include <functional>
#include <spinpark/spinpark.hpp>

#include "support/process.hpp"

using namespace spinpark;

namespace {

void expect_abort(const std::string& message, const std::function<void()>& misuse) {
  const test::memory_file errors;
  const test::outcome result = test::reap(test::start_copy([&] {
    const rlimit no_core{};
    setrlimit(RLIMIT_CORE, &no_core);
    std::signal(SIGABRT, SIG_DFL);
    errors.become(STDERR_FILENO);
    misuse();
    return true;
  }));
  const std::string said = errors.text();
  INFO("wanted: ", message, "\nstderr: ", said);
  CHECK(result.signal == SIGABRT);
  CHECK(said.starts_with("spinpark: "));
  CHECK(said.find(message) != std::string::npos);
}

}  // namespace

TEST_CASE_TEMPLATE("unlocking a mutex that is free, or another thread's", Mutex, mutex, timed_mutex,
                   fair_mutex, recursive_mutex, recursive_timed_mutex, monitor) {
  Mutex lock;
  expect_abort("does not hold", [&] { lock.unlock(); });
  expect_abort("does not hold", [&] {
    lock.lock();
    std::thread([&] { lock.unlock(); }).join();
  });
}

TEST_CASE("ending a hold that a shared mutex does not have") {
  shared_mutex lock;
  expect_abort("not held exclusively", [&] { lock.unlock(); });
  expect_abort("not held exclusively", [&] { lock.unlock_and_lock_shared(); });
  expect_abort("has no reader", [&] { lock.unlock_shared(); });
  expect_abort("upgrade hold", [&] { lock.unlock_upgrade(); });
  {
    const shared_guard held(lock);
    expect_abort("not held exclusively", [&] { lock.unlock(); });
    expect_abort("upgrade hold", [&] { lock.unlock_upgrade_and_lock(); });
  }
  const exclusive_guard held(lock);
  expect_abort("has no reader", [&] { lock.unlock_shared(); });
}

TEST_CASE_TEMPLATE("locking a mutex that the caller holds", Mutex, mutex, timed_mutex, fair_mutex,
                   monitor) {
  Mutex lock;
  const std::lock_guard held(lock);
  expect_abort("deadlock", [&] { lock.lock(); });
  CHECK(!lock.try_lock());
  if constexpr (!std::is_same_v<Mutex, mutex>)
    CHECK(!lock.try_lock_for(std::chrono::microseconds(1)));
}

TEST_CASE("a monitor's holder calls lock_when") {
  guarded<int> value;
  const auto held = value.lock();
  expect_abort("deadlock",
               [&] { const auto again = value.lock_when([](int /*now*/) { return true; }); });
}

TEST_CASE("a fiber locks a mutex that it holds") {
  static int fiber = 0;
  static constexpr detail::fiber_runtime runtime{[]() noexcept -> void* { return &fiber; }, nullptr,
                                                 nullptr};
  expect_abort("deadlock", [] {
    detail::module_fiber_hook = &runtime;
    mutex lock;
    lock.lock();
    std::thread([&] { lock.lock(); }).join();  // As if it had moved to another worker.
  });
}

TEST_CASE("a coroutine holds a mutex across co_await") {
  struct task {
    struct promise_type {
      static task get_return_object() { return {}; }
      static std::suspend_never initial_suspend() { return {}; }
      static std::suspend_never final_suspend() noexcept { return {}; }
      static void return_void() {}
      static void unhandled_exception() {}
    };
  };
  const auto hold_and_suspend = [](mutex& lock) -> task {
    const std::lock_guard held(lock);
    co_await std::suspend_always();
  };
  expect_abort("co_await", [&] {
    mutex lock;
    hold_and_suspend(lock);
    hold_and_suspend(lock);
  });
}

TEST_CASE("locking a shared mutex that the caller holds exclusively") {
  const std::array<void (*)(shared_mutex&), 4> ways_to_hold{
      [](shared_mutex& lock) { lock.lock(); },
      [](shared_mutex& lock) { static_cast<void>(lock.try_lock()); },
      [](shared_mutex& lock) { lock.lock_upgrade(), lock.unlock_upgrade_and_lock(); },
      [](shared_mutex& lock) { lock.lock_shared(), lock.try_unlock_shared_and_lock(); }};
  for (const auto hold : ways_to_hold) {
    shared_timed_mutex lock;
    hold(lock);
    expect_abort("deadlock", [&] { lock.lock(); });
    expect_abort("deadlock", [&] { lock.lock_shared(); });
    expect_abort("deadlock", [&] { lock.lock_upgrade(); });
    CHECK(!lock.try_lock_for(std::chrono::microseconds(1)));
    lock.unlock_and_lock_shared();
    lock.unlock_shared();
    CHECK(detail::access::core(lock).state().word() == 0);
  }
}

TEST_CASE("waiting without the lock") {
  mutex lock;
  std::unique_lock not_held(lock, std::defer_lock);
  expect_abort("without holding", [&] { condition_variable().wait(not_held); });
  expect_abort("does not hold", [&] { condition_variable_any().wait(lock); });
  expect_abort("does not hold", [] { monitor().await([] { return false; }); });
}

TEST_CASE("a semaphore's count out of range") {
  expect_abort("first count", [] { binary_semaphore(2).acquire(); });
  expect_abort("first count", [] { binary_semaphore(-1).release(); });
  expect_abort("past its maximum", [] { binary_semaphore(1).release(); });
  expect_abort("past its maximum",
               [] { counting_semaphore<>(counting_semaphore<>::max()).release(); });
  expect_abort("out of range", [] { counting_semaphore<>(1).release(-1); });
}

TEST_CASE("a latch's or a barrier's count out of range") {
  expect_abort("out of range", [] { latch(-1).count_down(); });
  expect_abort("out of range", [] { latch(latch::max() + 1).count_down(); });
  expect_abort("past zero", [] { latch(1).count_down(2); });
  expect_abort("negative", [] { barrier(-1).arrive_and_drop(); });
  expect_abort("more arrivals", [] { static_cast<void>(barrier(1).arrive(2)); });
  expect_abort("more arrivals", [] {
    barrier alone(1);
    alone.arrive_and_drop();
    alone.arrive_and_drop();
  });
}
