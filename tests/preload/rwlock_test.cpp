// pthread_rwlock_* of every kind, and pthread_spin_*.
#include <limits>
#include <shared_mutex>

#include "support/reader_writer.hpp"
#include "vanishing_threads.hpp"

using namespace test;

namespace {

constexpr int prefers_readers = PTHREAD_RWLOCK_PREFER_READER_NP;
constexpr int prefers_writers = PTHREAD_RWLOCK_PREFER_WRITER_NP;
constexpr int nonrecursive = PTHREAD_RWLOCK_PREFER_WRITER_NONRECURSIVE_NP;
constexpr std::array kinds{prefers_readers, prefers_writers, nonrecursive};

using plain_call = int(pthread_rwlock_t*);
using timed_call = int(pthread_rwlock_t*, const timespec*);
using clock_call = int(pthread_rwlock_t*, clockid_t, const timespec*);

template <class Signature>
Signature* function(const implementation& api, const std::string& name) {
  return symbol(api.library, ("pthread_" + name).c_str());
}

struct rwlock {
  explicit rwlock(int kind = prefers_readers, int sharing = PTHREAD_PROCESS_PRIVATE) {
    pthread_rwlockattr_t attributes;
    pthread_rwlockattr_init(&attributes);
    pthread_rwlockattr_setkind_np(&attributes, kind);
    pthread_rwlockattr_setpshared(&attributes, sharing);
    expect_success(pthread_rwlock_init(&native, &attributes));
  }

  void lock() { expect_success(pthread_rwlock_wrlock(&native)); }
  void lock_shared() { expect_success(pthread_rwlock_rdlock(&native)); }
  void unlock() { expect_success(pthread_rwlock_unlock(&native)); }
  void unlock_shared() { unlock(); }
  bool try_lock() { return pthread_rwlock_trywrlock(&native) == 0; }
  bool try_lock_shared() { return pthread_rwlock_tryrdlock(&native) == 0; }

  bool try_lock_for(std::chrono::nanoseconds delay) {
    const timespec deadline = after(delay);
    return pthread_rwlock_timedwrlock(&native, &deadline) == 0;
  }
  bool try_lock_shared_for(std::chrono::nanoseconds delay) {
    const timespec deadline = after(delay, CLOCK_MONOTONIC);
    return pthread_rwlock_clockrdlock(&native, CLOCK_MONOTONIC, &deadline) == 0;
  }
  bool try_lock_until(std::chrono::steady_clock::time_point when) {
    const timespec deadline = to_timespec(when.time_since_epoch());
    return pthread_rwlock_clockwrlock(&native, CLOCK_MONOTONIC, &deadline) == 0;
  }

  // Not CHECK, whose counting would order the threads.
  static void expect_success(int result) {
    if (result != 0) std::abort();
  }

  pthread_rwlock_t native{};
};

void for_each_kind(const std::function<void(rwlock&, int kind)>& body) {
  for (const int kind : kinds) {
    CAPTURE(kind);
    rwlock lock(kind);
    body(lock, kind);
    CHECK(is_free(lock));
  }
}

enum class holder { nobody, own_read, own_write, other_read, other_write };

// All that a caller can tell about `call` on a lock in this state.
std::string observe(const implementation& api, int kind, holder start,
                    const std::function<plain_call>& call) {
  rwlock lock(kind);
  pthread_rwlock_t* native = &lock.native;
  const bool writes = start == holder::own_write || start == holder::other_write;
  if (start != holder::nobody) {
    function<plain_call>(api, writes ? "rwlock_wrlock" : "rwlock_rdlock")(native);
  }
  std::string seen;
  const auto probe = [&] {
    errno = EDOM;
    const int result = call(native);
    for (const int value :
         {result, errno, int{native->__data.__cur_writer != 0},
          int{native->__data.__cur_writer == gettid()}, static_cast<int>(native->__data.__flags)}) {
      seen += std::to_string(value) + " ";
    }
  };
  start >= holder::other_read ? std::thread(probe).join() : probe();
  return seen;
}

template <class Signature, class... Arguments>
void compare_with_glibc(const std::string& name, std::initializer_list<holder> starts,
                        Arguments... arguments) {
  const auto through = [&](const implementation& api, int kind, holder start) {
    Signature* call = function<Signature>(api, "rwlock_" + name);
    return observe(api, kind, start, [&](auto* lock) { return call(lock, arguments...); });
  };
  for (const int kind : kinds) {
    for (const holder start : starts) {
      INFO(name, " on kind ", kind, " in state ", static_cast<int>(start));
      CHECK(through(ours, kind, start) == through(glibc, kind, start));
    }
  }
}

// The order in which the waiters 'r' and 'w' of `queued` get a lock that was held for writing.
std::string order_of_admission(rwlock& lock, const std::string& queued) {
  std::string order(queued.size(), ' ');
  std::atomic<std::size_t> admitted{0};
  lock.lock();
  sleepers waiters;
  for (const char side : queued) {
    waiters.emplace_back([&, side] {
      side == 'r' ? lock.lock_shared() : lock.lock();
      order[admitted++] = side;
      lock.unlock();
    });
  }
  lock.unlock();
  waiters.clear();
  return order;
}

}  // namespace

TEST_CASE("rwlock calls match glibc's on every kind in every state") {
  using enum holder;
  const auto all = {nobody, own_read, own_write, other_read, other_write};
  compare_with_glibc<plain_call>("rdlock", {nobody, own_read, own_write, other_read});
  compare_with_glibc<plain_call>("wrlock", {nobody, own_write});
  compare_with_glibc<plain_call>("unlock", {own_read, own_write, other_read});
  compare_with_glibc<plain_call>("destroy", all);
  constexpr time_t latest = std::numeric_limits<time_t>::max();
  for (const std::string mode : {"rdlock", "wrlock"}) {
    compare_with_glibc<plain_call>("try" + mode, all);
    for (const timespec deadline :
         {timespec{0, 0}, {-latest - 1, 0}, {0, 1'000'000'000}, {-1, -1}, {latest, 1L << 32}}) {
      compare_with_glibc<timed_call>("timed" + mode, all, &deadline);
      for (const clockid_t clock : {CLOCK_MONOTONIC, CLOCK_BOOTTIME}) {
        compare_with_glibc<clock_call>("clock" + mode, all, clock, &deadline);
      }
    }
    const timespec never{latest, 999'999'999};
    compare_with_glibc<timed_call>("timed" + mode, {nobody, own_write}, &never);
    compare_with_glibc<clock_call>("clock" + mode, {nobody, own_write}, -1, nullptr);
  }
}

TEST_CASE("an rwlock refuses more readers than glibc's can count") {
  rwlock lock;
  // Taking that many holds would take seconds, so this sets the count, at bit 8 of the third word.
  const std::uint64_t all_but_one = ((std::uint64_t{1} << 28) - 1) << 8;
  std::memcpy(&lock.native.__size[16], &all_but_one, sizeof all_but_one);
  CHECK(pthread_rwlock_rdlock(&lock.native) == 0);
  CHECK(pthread_rwlock_rdlock(&lock.native) == EAGAIN);
  CHECK(pthread_rwlock_tryrdlock(&lock.native) == EAGAIN);
  lock.unlock();
  CHECK(lock.try_lock_shared());
}

TEST_CASE("plain, try and timed rwlock calls exclude each other") {
  for_each_kind([](rwlock& lock, int /*kind*/) { check_mixed_use(lock); });
}

TEST_CASE("rwlock readers do not write to the lock while there is no writer") {
  check_readers_leave_the_lock_unwritten<rwlock>();
}

TEST_CASE("an rwlock's read hold may be released by another thread") {
  for_each_kind([](rwlock& lock, int /*kind*/) {
    check_release_by_another_thread(lock);
    check_holds_passed_between_threads(lock);
  });
}

TEST_CASE("an rwlock can be unmapped by its next owner, copied, and overwritten") {
  check_next_owner_may_unmap<rwlock>();
  check_copies_and_reused_addresses<rwlock>();
}

TEST_CASE("rwlock readers go on when the writer ahead of them times out") {
  for_each_kind([](rwlock& lock, int /*kind*/) { check_writer_timeout_frees_readers(lock); });
}

TEST_CASE("a thread that re-takes an rwlock starves nobody") {
  for_each_kind([](rwlock& lock, int /*kind*/) {
    check_visitor_gets_in(lock, true, false);
    check_visitor_gets_in(lock, false, true);
    check_visitor_gets_in(lock, true, true);
  });
}

TEST_CASE("a nested read passes a waiting writer, unless the rwlock's kind forbids it") {
  for (const bool in_slot : {false, true}) {
    for_each_kind([&](rwlock& lock, int kind) {
      if (in_slot) open_reader_slots(lock);
      lock.lock_shared();
      sleepers writers;
      for (int count = 0; count < 2; ++count) writers.emplace_back([&] { write_once(lock); });
      nap(2ms);  // Long enough for the first writer, once woken, to reserve the next turn.
      struct sigaction action {};
      action.sa_handler = [](int /*signal*/) {};
      sigaction(SIGUSR2, &action, nullptr);
      pthread_kill(writers[0].handle(), SIGUSR2);
      writers[0].wait_until_asleep();
      if (kind == nonrecursive) {
        CHECK_FALSE(lock.try_lock_shared());
        CHECK_FALSE(lock.try_lock_shared_for(1ms));
      } else {
        CHECK(lock.try_lock_shared());
        for (int depth = 0; depth < 200; ++depth) lock.lock_shared();
        for (int depth = 0; depth <= 200; ++depth) lock.unlock();
      }
      lock.unlock();
    });
  }
}

TEST_CASE("the static initializers give their kinds") {
  rwlock lock;
  lock.native = PTHREAD_RWLOCK_WRITER_NONRECURSIVE_INITIALIZER_NP;
  for (const bool admits_reader : {false, true}) {
    lock.lock_shared();
    sleeper writer([&] { write_once(lock); });
    CHECK(static_cast<bool>(std::shared_lock(lock, std::try_to_lock)) == admits_reader);
    lock.unlock();
    writer.join();
    lock.native = PTHREAD_RWLOCK_INITIALIZER;
  }
}

TEST_CASE("readers queued on either side of a writer can wait for each other") {
  rwlock lock;
  std::atomic<int> inside{0};
  std::atomic<int> passes{0};
  const auto meet = [&] {
    lock.lock_shared();
    ++inside;
    wait_until([&] { return inside == 2; });
    lock.unlock();
    ++passes;
  };
  lock.lock();
  sleepers waiters;
  waiters.emplace_back(meet);
  waiters.emplace_back([&] { write_once(lock); });
  waiters.emplace_back(meet);
  lock.unlock();
  waiters.clear();
  CHECK(passes == 2);
}

TEST_CASE("after a writer, the preferred side goes first") {
  for_each_kind([](rwlock& lock, int kind) {
    // Most rounds, because a waiter that a loaded machine keeps off its CPU is rightly passed.
    int as_preferred = 0;
    for (int round = 0; round < 9; ++round) {
      as_preferred += kind == prefers_readers ? order_of_admission(lock, "wwr") == "rww"
                                              : order_of_admission(lock, "rww") == "wwr";
    }
    CHECK(as_preferred > 4);
  });
}

TEST_CASE("a stalled reader or writer holds nobody up") {
  const std::string queued = "rwrw";
  for_each_kind([&](rwlock& lock, int /*kind*/) {
    for (std::size_t place = 0; place < queued.size(); ++place) {
      CAPTURE(place);
      lock.lock();
      sleepers waiters;
      for (const char side : queued) {
        waiters.emplace_back([&, side] { side == 'r' ? read_once(lock) : write_once(lock); });
      }
      const stall stalled(waiters[place].handle());
      lock.unlock();
      join_all_but(waiters, place);
      // Would meet the watchdog if each lock paid for the stall again.
      for (int round = 0; round < 5'000; ++round) {
        read_once(lock);
        write_once(lock);
      }
    }
  });
}

TEST_CASE("a writer that was passed while stalled holds readers back again once it runs") {
  rwlock lock(nonrecursive);
  lock.lock();
  sleeper writer([&] { write_once(lock); });
  {
    const stall stalled(writer.handle());
    const sleeper reader([&] { lock.lock_shared(); });  // Released below.
    lock.unlock();
  }
  wait_until([&] { return !std::shared_lock(lock, std::try_to_lock); });
  CHECK_FALSE(writer.finished());
  lock.unlock();
}

// QEMU cannot start a thread in the child of a threaded process.
TEST_CASE("a fork child can unlock, or initialize afresh, an rwlock that had waiters" *
          doctest::skip(under_emulator)) {
  for (const bool writes : {false, true}) {
    for_each_kind([&](rwlock& lock, int kind) {
      open_reader_slots(lock);
      writes ? lock.lock() : lock.lock_shared();
      const sleeper writer([&] { write_once(lock); });
      const sleeper reader([&] { read_once(lock); });
      const auto works = [&] {
        open_reader_slots(lock);
        lock.lock_shared();
        const sleeper newcomer([&] { write_once(lock); });
        const bool excluded = !newcomer.finished();
        lock.unlock();
        return excluded;
      };
      check_in_children([&] {
        lock.unlock();
        return works();
      });
      check_in_children([&] {
        lock = rwlock(kind);
        return works();
      });
      lock.unlock();
    });
  }
}

namespace {

// Counts under `lock` here through our functions, and in a child process through glibc's.
template <class Lock>
void check_shared_with_glibc(Lock* lock, const char* acquire, const char* release) {
  constexpr int rounds = 20'000;
  volatile int* count = map_object<int>(MAP_SHARED);
  const auto add = [&](const implementation& api) {
    auto* take = function<int(Lock*)>(api, acquire);
    auto* give = function<int(Lock*)>(api, release);
    int errors = 0;
    for (int round = 0; round < rounds; ++round) {
      errors |= take(lock);
      const int before = *count;
      if (round % 1'000 == 0) nap(300us);
      *count = before + 1;
      errors |= give(lock);
    }
    return errors == 0;
  };
  const pid_t child = start_copy([&] { return add(glibc); });
  CHECK(add(ours));
  CHECK(reap(child).status == 0);
  CHECK(*count == 2 * rounds);
}

}  // namespace

TEST_CASE("a process-shared rwlock is shared with a process on plain glibc") {
  auto* lock = map_object<pthread_rwlock_t>(MAP_SHARED);
  *lock = rwlock(prefers_readers, PTHREAD_PROCESS_SHARED).native;
  check_shared_with_glibc(lock, "rwlock_wrlock", "rwlock_unlock");
}

TEST_CASE("a spin lock is shared with a process on plain glibc, whichever set it up") {
  pthread_spinlock_t* lock = map_object<int>(MAP_SHARED);
  for (const implementation* api : {&ours, &glibc}) {
    function<int(pthread_spinlock_t*, int)>(*api, "spin_init")(lock, PTHREAD_PROCESS_SHARED);
    for (const implementation* other : {&ours, &glibc}) {
      CHECK(function<int(pthread_spinlock_t*)>(*other, "spin_trylock")(lock) == 0);
      CHECK(function<int(pthread_spinlock_t*)>(*api, "spin_trylock")(lock) == EBUSY);
      CHECK(function<int(pthread_spinlock_t*)>(*api, "spin_unlock")(lock) == 0);
    }
    check_shared_with_glibc(lock, "spin_lock", "spin_unlock");
    CHECK(pthread_spin_destroy(lock) == 0);
  }
}

TEST_CASE("spin lock and rwlock waiters sleep through a 200 ms hold, and keep errno") {
  check_waiters_sleep([](const auto& count_cpu_time) {
    pthread_spinlock_t spin{};
    pthread_spin_init(&spin, PTHREAD_PROCESS_PRIVATE);
    rwlock lock(nonrecursive);
    pthread_spin_lock(&spin);
    lock.lock_shared();
    sleepers waiters;
    for (int index = 0; index < 4; ++index) {
      waiters.emplace_back([&, index] {
        errno = EDOM;
        if (index < 2) {
          index == 0 ? write_once(lock) : read_once(lock);
        } else {
          pthread_spin_lock(&spin);
          pthread_spin_unlock(&spin);
        }
        const int error = errno;
        CHECK(error == EDOM);
        count_cpu_time();
      });
    }
    nap(200ms);
    lock.unlock();
    pthread_spin_unlock(&spin);
  });
}
