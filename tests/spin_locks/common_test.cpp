// What all nine spin locks promise.
#include <sys/mman.h>
#include <sys/resource.h>

#include <atomic>
#include <csignal>
#include <cstdio>
#include <mutex>
#include <new>
#include <vector>

#include "fixtures.hpp"
#include "hidden_library.hpp"
#include "support/process.hpp"

namespace {

namespace detail = spinpark::detail;
using test::on_another_thread;
using test::on_threads;

template <class Lock>
constinit Lock static_lock;

template <class Lock>
void check_idle(Lock& lock) {
  CHECK_FALSE(lock.is_locked());
  CHECK(std::unique_lock(lock, std::try_to_lock).owns_lock());
  CHECK(test::nodes_in_use() == 0);
}

// What a child that runs `misuse` prints as it aborts.
std::string abort_message(const test::task& misuse) {
  std::array<int, 2> ends{};
  REQUIRE(pipe(ends.data()) == 0);
  std::fflush(nullptr);
  const pid_t child = fork();
  REQUIRE(child >= 0);
  if (child == 0) {
    const rlimit no_core{0, 0};
    setrlimit(RLIMIT_CORE, &no_core);
    std::signal(SIGABRT, SIG_DFL);
    dup2(ends[1], STDERR_FILENO);
    misuse();
    _exit(0);
  }
  close(ends[1]);
  CHECK(test::reap(child).signal == SIGABRT);
  std::string message(256, '\0');
  CHECK(read(ends[0], message.data(), message.size()) > 0);
  close(ends[0]);
  return message;
}

struct at_thread_exit {
  ~at_thread_exit() { action(); }
  test::task action;
};

void run_at_thread_exit(const test::task& action) {
  thread_local at_thread_exit pending;
  pending.action = action;
}

// Makes the thread pass for whichever fiber `running` names.
struct pretend_fibers {
  pretend_fibers() { detail::module_fiber_hook = &runtime; }
  ~pretend_fibers() { detail::module_fiber_hook = nullptr; }

  static inline void* running = nullptr;
  static constexpr detail::fiber_runtime runtime{[]() noexcept { return running; }, nullptr,
                                                 nullptr};
};

}  // namespace

TEST_CASE_TEMPLATE("a static lock knows whether it is held, and by whom", Lock, EVERY_SPIN_LOCK) {
  Lock& lock = static_lock<Lock>;
  CHECK_FALSE(lock.held_by_this_thread());
  {
    const std::lock_guard held(lock);
    CHECK(lock.is_locked());
    CHECK(lock.held_by_this_thread());
    on_another_thread([&] {
      CHECK(lock.is_locked());
      CHECK_FALSE(lock.held_by_this_thread());
      CHECK_FALSE(lock.try_lock());
    });
  }
  CHECK_FALSE(lock.held_by_this_thread());
  check_idle(lock);
}

TEST_CASE_TEMPLATE("fibers on one thread are told apart", Lock, EVERY_SPIN_LOCK) {
  const pretend_fibers fibers;
  int first = 0;
  int second = 0;
  Lock lock;
  pretend_fibers::running = &first;
  const std::lock_guard held(lock);
  pretend_fibers::running = &second;
  CHECK_FALSE(lock.held_by_this_thread());
  pretend_fibers::running = &first;
  CHECK(lock.held_by_this_thread());
}

TEST_CASE_TEMPLATE("lock and try_lock exclude each other", Lock, EVERY_SPIN_LOCK,
                   spinpark::array_lock<2>) {
  for (const int threads : {2, 24}) {
    const int rounds = 1200 / threads;
    Lock lock;
    long count = 0;
    on_threads(threads, [&](int index) {
      for (int round = 0; round < rounds; ++round) {
        if ((round + index) % 3 != 0 || !lock.try_lock()) lock.lock();
        test::increment_slowly(count);
        lock.unlock();
      }
    });
    CHECK(count == threads * rounds);
    check_idle(lock);
  }
}

TEST_CASE_TEMPLATE("locks nest, and are released in any order", Lock, EVERY_SPIN_LOCK) {
#ifdef SPINPARK_DETAIL_TSAN
  constexpr std::size_t depth = 50;  // ThreadSanitizer tracks at most 64 held locks.
#else
  constexpr std::size_t depth = 500;
#endif
  std::vector<Lock> locks(depth);
  std::vector<long> counts(depth);
  on_threads(3, [&](int /*index*/) {
    for (int round = 0; round < 10; ++round) {
      for (Lock& lock : locks) lock.lock();
      for (std::size_t step = 0; step < depth; ++step) {
        const std::size_t index = step * 7 % depth;
        ++counts[index];
        locks[index].unlock();
      }
    }
  });
  CHECK(counts == std::vector<long>(depth, 30));
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE_TEMPLATE("the next owner may unmap the lock at once", Lock, EVERY_SPIN_LOCK) {
  struct shared {
    Lock lock;
    long users_done = 0;
  };
  std::vector<shared*> objects(200);
  for (shared*& object : objects) {
    void* page =
        mmap(nullptr, sizeof(shared), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    REQUIRE(page != MAP_FAILED);
    object = new (page) shared;
  }
  std::atomic<std::size_t> arrivals = 0;
  std::atomic<std::size_t> unmapped = 0;
  on_threads(2, [&](int /*index*/) {
    for (std::size_t round = 0; round < objects.size(); ++round) {
      ++arrivals;
      detail::spin_until([&] { return arrivals >= 2 * (round + 1); });
      shared* object = objects[round];
      object->lock.lock();
      test::increment_slowly(object->users_done);
      const bool is_last = object->users_done == 2;
      object->lock.unlock();
      if (!is_last) continue;
      object->~shared();
      if (munmap(object, sizeof(shared)) == 0) ++unmapped;
    }
  });
  CHECK(unmapped == objects.size());
  CHECK(test::nodes_in_use() == 0);
}

TEST_CASE_TEMPLATE("thread-exit destructors can lock", Lock, EVERY_SPIN_LOCK) {
  Lock lock;
  long count = 0;
  const test::task add_fifty = [&] {
    for (int round = 0; round < 50; ++round) {
      const std::lock_guard held(lock);
      test::increment_slowly(count);
    }
  };
  on_threads(4, [&](int /*index*/) {
    run_at_thread_exit(add_fifty);
    add_fifty();
  });
  CHECK(count == 400);
  check_idle(lock);
}

TEST_CASE_TEMPLATE("a hidden-visibility library shares a lock", Lock, EVERY_SPIN_LOCK) {
  const auto lock_in_library =
      test::lock_in_library[test::type_list<EVERY_SPIN_LOCK>::index_of<Lock>()];
  Lock lock;
  long count = 0;
  on_threads(4, [&](int index) {
    for (int round = 0; round < 100; ++round) {
      if (index % 2 == 0) {
        lock.lock();
      } else {
        CHECK(lock_in_library(&lock));
      }
      test::increment_slowly(count);
      lock.unlock();
    }
  });
  CHECK(count == 400);
  check_idle(lock);
}

TEST_CASE_TEMPLATE("misuse aborts a debug build", Lock, EVERY_SPIN_LOCK) {
  Lock lock;
  CHECK(abort_message([&] { lock.unlock(); }).find("does not hold") != std::string::npos);
  const std::lock_guard held(lock);
  CHECK(abort_message([&] { lock.lock(); }).find("already holds") != std::string::npos);
}
