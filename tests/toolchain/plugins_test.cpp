// Two dlopen'ed libraries share the program's locks, under the preload. A lost wake is a hang.
#include <doctest/doctest.h>

#include <dlfcn.h>
#include <atomic>
#include <functional>

#include "plugin.hpp"
#include "support/threads.hpp"

namespace {

const plugin& load(const char* path) {
  void* library = dlopen(path, RTLD_NOW | RTLD_LOCAL);
  REQUIRE(library != nullptr);
  return *static_cast<const plugin*>(dlsym(library, "operations"));
}

struct two_plugins {
  static constexpr int waiters = 6;

  [[nodiscard]] const plugin& side(int index) const { return index % 2 == 0 ? a : b; }

  // Puts waiters from each library to sleep in turn, then expects `let_go` to free them all.
  void expect_all_to_wake(const std::function<void(const plugin&)>& wait,
                          const std::function<void()>& let_go) const {
    std::atomic<int> woken{0};
    std::vector<std::jthread> threads;
    for (int index = 0; index < waiters; ++index) {
      std::atomic<pid_t> id{0};
      threads.emplace_back([&, index] {
        id = gettid();
        wait(side(index));
        ++woken;
      });
      test::wait_until([&] { return id != 0 && test::is_asleep(id); });
    }
    CHECK(woken == 0);
    let_go();
    threads.clear();
    CHECK(woken == waiters);
  }

  const plugin& a = load(PLUGIN_A);
  const plugin& b = load(PLUGIN_B);
  shared_objects shared;
};

}  // namespace

TEST_CASE_FIXTURE(two_plugins, "each library has its own engine, and the preload is loaded") {
  CHECK(a.node_pool != b.node_pool);
  CHECK(a.node_pool != &spinpark::detail::process_nodes);
  Dl_info found{};
  REQUIRE(dladdr(dlsym(RTLD_DEFAULT, "pthread_mutex_lock"), &found) != 0);
  CHECK(std::string(found.dli_fname).ends_with("libspinpark-preload.so"));
}

TEST_CASE_FIXTURE(two_plugins, "every waiter wakes, whichever library put it to sleep") {
  shared.mutex.lock();
  expect_all_to_wake([&](const plugin& own) { own.lock(shared), own.unlock(shared); },
                     [&] { b.unlock(shared); });

  expect_all_to_wake([&](const plugin& own) { own.take_token(shared); },
                     [&] {
                       for (int index = 1; index <= waiters; ++index)
                         side(index).give_token(shared);
                     });

  expect_all_to_wake([&](const plugin& own) { own.acquire(shared), own.release(shared); },
                     [&] { shared.permits.release(); });

  a.lock_table(shared);
  expect_all_to_wake([&](const plugin& own) { own.share_table(shared), own.unshare_table(shared); },
                     [&] { b.unlock_table(shared); });

  a.share_table(shared);
  expect_all_to_wake([&](const plugin& own) { own.lock_table(shared), own.unlock_table(shared); },
                     [&] { b.unshare_table(shared); });
}

// Long runs of reads move the readers into one library's table, where the other must find them.
TEST_CASE_FIXTURE(two_plugins, "holds taken in one library exclude, and end, in the other") {
  constexpr int rounds = 20'000;
  constexpr int write_period = 500;
  std::atomic<int> torn_reads{0};
  test::run_threads(waiters, [&](int index) {
    const plugin& own = side(index);
    const plugin& other = side(index + 1);
    for (int round = 0; round < rounds; ++round) {
      own.share_table(shared);
      torn_reads += shared.rows % 2;
      other.unshare_table(shared);
      if (round % write_period != 0) continue;
      own.lock_table(shared);
      ++shared.rows;
      own.give_token(shared);
      std::this_thread::yield();
      ++shared.rows;
      other.unlock_table(shared);
      other.take_token(shared);
    }
  });
  CHECK(torn_reads == 0);
  CHECK(shared.rows == 2 * waiters * rounds / write_period);
  CHECK(shared.tokens == 0);
}
