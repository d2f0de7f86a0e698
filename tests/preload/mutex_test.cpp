// Mutexes: every type and form, glibc's fields, and glibc's own code on the same object.
#include <threads.h>

#include <climits>
#include <cstring>
#include <limits>

#include "fixture.hpp"

using namespace test;

TEST_CASE("static initializers and zeroed memory make mutexes of the right type") {
  struct example {
    pthread_mutex_t mutex;
    int relock;
  };
  for (auto [mutex, relock] : {example{{}, ETIMEDOUT},
                               {PTHREAD_MUTEX_INITIALIZER, ETIMEDOUT},
                               {PTHREAD_ADAPTIVE_MUTEX_INITIALIZER_NP, ETIMEDOUT},
                               {PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP, 0},
                               {PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP, EDEADLK}}) {
    const timespec deadline = after(1ms);
    REQUIRE(pthread_mutex_lock(&mutex) == 0);
    CHECK(pthread_mutex_timedlock(&mutex, &deadline) == relock);
    if (relock == 0) CHECK(pthread_mutex_unlock(&mutex) == 0);
    CHECK(pthread_mutex_unlock(&mutex) == 0);
    CHECK(excludes(mutex));
  }
}

TEST_CASE("initializing a mutex clears whatever its memory held") {
  for (const mutex_kind& kind : lockable_kinds) {
    INFO(std::string(kind.name));
    pthread_mutex_t mutex;
    std::memset(&mutex, 0xa5, sizeof mutex);
    REQUIRE(initialize(mutex, kind) == 0);
    CHECK(excludes(mutex));
    CHECK(pthread_mutex_destroy(&mutex) == 0);
  }
}

TEST_CASE("a recursive mutex is released by its last unlock, and its count cannot wrap") {
  pthread_mutex_t mutex = PTHREAD_RECURSIVE_MUTEX_INITIALIZER_NP;
  const timespec past{};
  REQUIRE(pthread_mutex_lock(&mutex) == 0);
  const sleeper waiter([&] { pass_through(mutex); });
  CHECK(pthread_mutex_lock(&mutex) == 0);
  CHECK(pthread_mutex_trylock(&mutex) == 0);
  CHECK(pthread_mutex_timedlock(&mutex, &past) == 0);

  const unsigned depth = std::exchange(mutex.__data.__count, UINT_MAX);
  CHECK(depth == 4);
  CHECK(pthread_mutex_lock(&mutex) == EAGAIN);
  CHECK(pthread_mutex_trylock(&mutex) == EAGAIN);
  CHECK(pthread_mutex_timedlock(&mutex, &past) == EAGAIN);
  mutex.__data.__count = depth;

  for (unsigned left = depth; left > 0; --left) {
    CHECK(owner_of(mutex) == gettid());
    CHECK_FALSE(waiter.finished());
    CHECK(pthread_mutex_unlock(&mutex) == 0);
  }
}

namespace {

int lock_in_some_form(const implementation& api, pthread_mutex_t& mutex, int choice) {
  int result = EBUSY;
  while (result == EBUSY || result == ETIMEDOUT) {
    const clockid_t clock = choice % 4 == 3 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
    const timespec deadline = after(choice % 7 * 20us, clock);
    switch (choice % 4) {
      case 0: result = api.lock(&mutex); break;
      case 1: result = api.trylock(&mutex); break;
      case 2: result = api.timedlock(&mutex, &deadline); break;
      default: result = api.clocklock(&mutex, clock, &deadline);
    }
    if (result == EBUSY) nap(1us);
  }
  return result;
}

}  // namespace

TEST_CASE("plain, try, timed and clock forms exclude each other") {
  for (const mutex_kind& kind : replaced_kinds) {
    INFO(std::string(kind.name));
    pthread_mutex_t mutex;
    initialize(mutex, kind);
    CHECK(excludes(mutex, [&](int thread, int round) {
      return lock_in_some_form(ours, mutex, thread + round);
    }));
    CHECK(pthread_mutex_destroy(&mutex) == 0);
  }
}

TEST_CASE("glibc's own lock and unlock share a contended mutex with ours") {
  const auto pick = [](int choice) -> const implementation& {
    return choice % 2 == 0 ? ours : glibc;
  };
  for (const mutex_kind& kind : replaced_kinds) {
    for (const implementation* creator : {&ours, &glibc}) {
      INFO(std::string(kind.name), ", made by ", std::string(creator->name));
      pthread_mutex_t mutex;
      initialize(mutex, kind, creator->init);
      CHECK(excludes(
          mutex,
          [&](int thread, int round) { return lock_in_some_form(pick(thread), mutex, round); },
          [&](int /*thread*/, int round) { return pick(round / 3).unlock(&mutex); }));
      CHECK(glibc.destroy(&mutex) == 0);
    }
  }
}

TEST_CASE("either unlock wakes every order of our sleepers and glibc's") {
  for (unsigned choices = 0; choices < 16; ++choices) {
    const auto pick = [choices](unsigned bit) { return (choices >> bit & 1U) ? &ours : &glibc; };
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    REQUIRE(ours.lock(&mutex) == 0);
    sleepers waiters;
    for (unsigned place = 0; place < 3; ++place) {
      waiters.emplace_back([&mutex, api = pick(place)] {
        CHECK(api->lock(&mutex) == 0);
        CHECK(api->unlock(&mutex) == 0);
      });
    }
    CHECK(pick(3)->unlock(&mutex) == 0);
  }
}

TEST_CASE("a debugger sees glibc's fields, whether or not the holder had to wait") {
  for (const mutex_kind& kind : replaced_kinds) {
    INFO(std::string(kind.name));
    pthread_mutex_t mutex;
    initialize(mutex, kind);
    const auto& fields = mutex.__data;
    const int stored_kind = fields.__kind;
    const auto check_held = [&] {
      CHECK(fields.__owner == gettid());
      CHECK(fields.__nusers == 1);
      CHECK(fields.__count == (kind.type == PTHREAD_MUTEX_RECURSIVE ? 1 : 0));
      CHECK(fields.__kind == stored_kind);
      CHECK((fields.__lock == 1 || fields.__lock == 2));
    };
    REQUIRE(ours.lock(&mutex) == 0);
    CHECK(fields.__lock == 1);
    sleeper waiter([&] {
      CHECK(ours.lock(&mutex) == 0);
      check_held();
      CHECK(ours.unlock(&mutex) == 0);
    });
    wait_until([&] { return __atomic_load_n(&fields.__lock, __ATOMIC_RELAXED) == 2; });
    check_held();
    CHECK(ours.unlock(&mutex) == 0);
    waiter.join();
    CHECK(fields.__lock == 0);
    CHECK(fields.__owner == 0);
    CHECK(fields.__count == 0);
    CHECK(fields.__nusers == 0);
  }
}

TEST_CASE("another thread may unlock a normal mutex, even for its own waiting holder") {
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  sleeper holder([&] {
    CHECK(ours.lock(&mutex) == 0);
    pass_through(mutex);
  });
  CHECK(ours.unlock(&mutex) == 0);
  holder.join();
  CHECK(ours.destroy(&mutex) == 0);
}

TEST_CASE("a timed lock ends no earlier than its deadline, on either clock") {
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  REQUIRE(ours.lock(&mutex) == 0);
  run_threads(4, [&](int thread) {
    const clockid_t clock = thread % 2 == 0 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    const std::chrono::nanoseconds end = now(clock) + 50ms;
    const timespec deadline = to_timespec(end);
    CHECK(ours.clocklock(&mutex, clock, &deadline) == ETIMEDOUT);
    CHECK(now(clock).count() >= end.count());
  });
  CHECK(ours.unlock(&mutex) == 0);
}

TEST_CASE("a deadline too far off to count in nanoseconds does not wrap into the past") {
  token_box box;
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  REQUIRE(ours.lock(&mutex) == 0);
  sleepers waiters;
  for (const clockid_t clock : {CLOCK_REALTIME, CLOCK_MONOTONIC}) {
    for (const time_t seconds : {std::numeric_limits<time_t>::max(), time_t{1} << 62,
                                 time_t{9'223'372'036}, time_t{18'446'744'074}}) {
      const timespec deadline{seconds, 999'999'999};
      waiters.emplace_back([&, clock, deadline] {
        CHECK(ours.clocklock(&mutex, clock, &deadline) == 0);
        CHECK(ours.unlock(&mutex) == 0);
      });
      waiters.emplace_back([&, clock, deadline] {
        CHECK(ours.lock(&box.mutex) == 0);
        while (box.tokens == 0) {
          CHECK(ours.clockwait(&box.condition, &box.mutex, clock, &deadline) == 0);
        }
        CHECK(ours.unlock(&box.mutex) == 0);
      });
    }
  }
  CHECK(ours.unlock(&mutex) == 0);
  box.give(1, true);
}

// QEMU has no robust futexes.
TEST_CASE("a robust mutex reports its dead owner, to a lock and to a condition wait" *
          doctest::skip(under_emulator)) {
  token_box box;
  initialize(box.mutex, robust);
  std::thread([&] { CHECK(ours.lock(&box.mutex) == 0); }).join();
  REQUIRE(ours.lock(&box.mutex) == EOWNERDEAD);
  CHECK(pthread_mutex_consistent(&box.mutex) == 0);

  std::thread doomed([&] {
    CHECK(ours.lock(&box.mutex) == 0);
    CHECK(ours.signal(&box.condition) == 0);
  });
  int result = 0;
  while (result == 0) result = ours.wait(&box.condition, &box.mutex);
  CHECK(result == EOWNERDEAD);
  doomed.join();
  CHECK(ours.unlock(&box.mutex) == 0);
  CHECK(ours.lock(&box.mutex) == ENOTRECOVERABLE);
}

TEST_CASE("C11 mutexes of every type") {
  for (const int type : std::initializer_list<int>{mtx_plain, mtx_timed, mtx_plain | mtx_recursive,
                                                   mtx_timed | mtx_recursive}) {
    CAPTURE(type);
    mtx_t mutex;
    REQUIRE(mtx_init(&mutex, type) == thrd_success);
    REQUIRE(mtx_lock(&mutex) == thrd_success);
    const bool nests = (type & mtx_recursive) != 0;
    CHECK(mtx_trylock(&mutex) == (nests ? thrd_success : thrd_busy));
    if (nests) CHECK(mtx_unlock(&mutex) == thrd_success);
    std::thread([&] {
      const timespec soon = after(1ms);
      const timespec malformed{0, 1'000'000'000};
      CHECK(mtx_trylock(&mutex) == thrd_busy);
      CHECK(mtx_timedlock(&mutex, &soon) == thrd_timedout);
      CHECK(mtx_timedlock(&mutex, &malformed) == thrd_error);
      if (nests) CHECK(mtx_unlock(&mutex) == thrd_error);
    }).join();
    CHECK(mtx_unlock(&mutex) == thrd_success);

    int (*const glibc_lock)(mtx_t*) = symbol(glibc.library, "mtx_lock");
    CHECK(excludes(
        reinterpret_cast<pthread_mutex_t&>(mutex),
        [&](int thread, int /*round*/) { return (thread == 0 ? glibc_lock : mtx_lock)(&mutex); },
        [&](int /*thread*/, int /*round*/) { return mtx_unlock(&mutex); }));
    mtx_destroy(&mutex);
  }
}

TEST_CASE("the __pthread aliases work on the same mutex") {
#if defined(__x86_64__)
  const char* const version = "GLIBC_2.2.5";
#else
  const char* const version = "GLIBC_2.17";
#endif
  using operation = int (*)(pthread_mutex_t*);
  const mutex_initializer init = symbol(RTLD_DEFAULT, "__pthread_mutex_init", version);
  const operation lock = symbol(RTLD_DEFAULT, "__pthread_mutex_lock", version);
  const operation trylock = symbol(RTLD_DEFAULT, "__pthread_mutex_trylock", version);
  const operation unlock = symbol(RTLD_DEFAULT, "__pthread_mutex_unlock", version);
  const operation destroy = symbol(RTLD_DEFAULT, "__pthread_mutex_destroy", version);

  pthread_mutex_t mutex;
  REQUIRE(initialize(mutex, checking, init) == 0);
  CHECK(excludes(
      mutex, [&](int thread, int /*round*/) { return (thread < 2 ? lock : ours.lock)(&mutex); },
      [&](int /*thread*/, int /*round*/) { return unlock(&mutex); }));
  CHECK(trylock(&mutex) == 0);
  CHECK(lock(&mutex) == EDEADLK);
  CHECK(destroy(&mutex) == EBUSY);
  CHECK(ours.unlock(&mutex) == 0);
  CHECK(destroy(&mutex) == 0);
}
