// Condition variables: clocks, lost wake-ups, every pairing with a mutex, C11 and the old ABI.
#include <threads.h>

#include <cstring>

#include "fixture.hpp"
#include "support/process.hpp"

using namespace test;

namespace {

// Players take turns, so that one lost wake-up stops them all.
struct turn_taking {
  static constexpr int players = 3;
  static constexpr int rounds = 40;

  bool play(int player, const implementation& condition_api, const implementation& mutex_api) {
    int errors = 0;
    for (int round = 0; round < rounds; ++round) {
      errors |= mutex_api.lock(&mutex);
      while (turn % players != player) errors |= condition_api.wait(&condition, &mutex);
      if (owner_of(mutex) != gettid()) errors |= EPERM;
      ++turn;
      if (round % 2 == 0) errors |= condition_api.broadcast(&condition);
      errors |= mutex_api.unlock(&mutex);
      if (round % 2 != 0) errors |= condition_api.broadcast(&condition);
    }
    return errors == 0;
  }

  pthread_mutex_t mutex{};
  pthread_cond_t condition{};
  int turn = 0;
};

}  // namespace

TEST_CASE("our conditions and glibc's pair with every kind of mutex, locked by either") {
  for (const mutex_kind& kind : lockable_kinds) {
    for (const int sharing : {PTHREAD_PROCESS_PRIVATE, PTHREAD_PROCESS_SHARED}) {
      for (const implementation* api : {&ours, &glibc}) {
        INFO(std::string(kind.name), " mutex, ", std::string(api->name), " condition ", sharing);
        turn_taking game;
        std::memset(&game.condition, 0xa5, sizeof game.condition);
        initialize(game.mutex, kind);
        initialize(game.condition, CLOCK_REALTIME, sharing, api->cond_init);
        run_threads(turn_taking::players, [&](int player) {
          CHECK(game.play(player, *api, player == 0 ? glibc : ours));
        });
        CHECK(api->cond_destroy(&game.condition) == 0);
        CHECK(ours.destroy(&game.mutex) == 0);
      }
    }
  }
}

TEST_CASE("process-shared objects work between processes, with and without the preload's code") {
  for (mutex_kind kind : lockable_kinds) {
    INFO(std::string(kind.name));
    kind.sharing = PTHREAD_PROCESS_SHARED;
    auto* game = map_object<turn_taking>(MAP_SHARED);
    initialize(game->mutex, kind);
    initialize(game->condition, CLOCK_MONOTONIC, PTHREAD_PROCESS_SHARED);
    const auto start = [&](int player, const implementation& api) {
      return start_copy([&] { return game->play(player, api, api); });
    };
    const std::array children{start(1, ours), start(2, glibc)};
    CHECK(game->play(0, ours, ours));
    for (const pid_t child : children) CHECK(reap(child).status == 0);
    munmap(game, sizeof *game);
  }
}

TEST_CASE("a timed wait follows the right clock, is not early, and returns holding the mutex") {
  run_threads(16, [](int choices) {
    const clockid_t own_clock = (choices & 1) != 0 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
    const clockid_t named_clock = (choices & 2) != 0 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
    const bool names_clock = (choices & 4) != 0;
    const clockid_t clock = names_clock ? named_clock : own_clock;
    token_box box;
    initialize(box.condition, own_clock,
               (choices & 8) != 0 ? PTHREAD_PROCESS_SHARED : PTHREAD_PROCESS_PRIVATE);
    box.give(1);  // Nobody is waiting, so neither call may be remembered.
    box.give(1, true);
    for (const auto length : {50'000us, 100us}) {  // The second shows that the clock is kept.
      const std::chrono::nanoseconds end = now(clock) + length;
      const timespec deadline = to_timespec(end);
      CHECK(ours.lock(&box.mutex) == 0);
      CHECK((names_clock ? ours.clockwait(&box.condition, &box.mutex, clock, &deadline)
                         : ours.timedwait(&box.condition, &box.mutex, &deadline)) == ETIMEDOUT);
      CHECK(now(clock).count() >= end.count());
      CHECK(owner_of(box.mutex) == gettid());
      CHECK(ours.unlock(&box.mutex) == 0);
    }
  });
}

TEST_CASE("a mutex is free but still in use during a condition wait") {
  for (const mutex_kind& kind : replaced_kinds) {
    INFO(std::string(kind.name));
    token_box box;
    initialize(box.mutex, kind);
    sleeper waiter([&] { box.take(); });
    CHECK(owner_of(box.mutex) == 0);
    CHECK(box.mutex.__data.__count == 0);
    CHECK(box.mutex.__data.__nusers == 1);
    CHECK(ours.destroy(&box.mutex) == EBUSY);
    box.give(1);
    waiter.join();
    CHECK(ours.destroy(&box.mutex) == 0);
  }
}

TEST_CASE("one token goes round on signals alone") {
  constexpr int players = 6;
  std::array<token_box, 2> boxes;
  // Two teams, each with several waiters on its box, hand the token to each other.
  boxes[0].give(1);
  run_threads(players, [&](int player) {
    auto seed = static_cast<unsigned>(player);
    for (int round = 0; round < 500; ++round) {
      boxes.at(static_cast<std::size_t>(player % 2)).take();
      if (rand_r(&seed) % 8 == 0) nap(rand_r(&seed) % 100 * 1us);
      boxes.at(static_cast<std::size_t>(1 - player % 2)).give(1, false, rand_r(&seed) % 2 == 0);
      if (rand_r(&seed) % 8 == 0) nap(rand_r(&seed) % 100 * 1us);
    }
  });
  CHECK(boxes[0].tokens == 1);
  CHECK(boxes[1].tokens == 0);
}

TEST_CASE("a waiter that times out does not swallow a signal") {
  for (int round = 0; round < 150; ++round) {
    token_box box;
    const std::chrono::nanoseconds end = now(CLOCK_REALTIME) + 1ms;
    const sleeper impatient([&] {
      const timespec deadline = to_timespec(end);
      CHECK(ours.lock(&box.mutex) == 0);
      if (ours.timedwait(&box.condition, &box.mutex, &deadline) == 0) ours.signal(&box.condition);
      CHECK(ours.unlock(&box.mutex) == 0);
    });
    const sleeper patient([&] { box.take(); });
    while (now(CLOCK_REALTIME) < end + round * 1us) {
    }
    box.give(1, false, round % 2 == 0);
  }
}

TEST_CASE("a signal is for a thread that was already waiting") {
  for (int round = 0; round < 20; ++round) {
    token_box box;
    const sleeper first([&] {
      box.take();
      CHECK(ours.broadcast(&box.condition) == 0);
    });
    CHECK(ours.lock(&box.mutex) == 0);
    box.tokens = 1;
    CHECK(ours.signal(&box.condition) == 0);
    while (box.tokens == 1) CHECK(ours.wait(&box.condition, &box.mutex) == 0);
    CHECK(ours.unlock(&box.mutex) == 0);
  }
}

TEST_CASE("signalled waiters wake however the signaller then gives up the mutex") {
  using release = void (*)(token_box&);
  const release by_glibc = [](token_box& box) { CHECK(glibc.unlock(&box.mutex) == 0); };
  const release by_another_thread = [](token_box& box) {
    std::thread([&] { CHECK(ours.unlock(&box.mutex) == 0); }).join();
  };
  const release by_waiting_in_glibc = [](token_box& box) {
    pthread_cond_t other = PTHREAD_COND_INITIALIZER;
    while (box.tokens > 0) {
      const timespec deadline = after(1ms);
      glibc.timedwait(&other, &box.mutex, &deadline);
    }
    CHECK(ours.unlock(&box.mutex) == 0);
  };
  for (const release give_up : {by_glibc, by_another_thread, by_waiting_in_glibc}) {
    token_box box;
    sleepers waiters;
    for (int count = 0; count < 4; ++count) waiters.emplace_back([&] { box.take(); });
    CHECK(ours.lock(&box.mutex) == 0);
    box.tokens = 4;
    CHECK(ours.signal(&box.condition) == 0);
    CHECK(ours.broadcast(&box.condition) == 0);
    give_up(box);
  }
}

TEST_CASE("a condition can move to another mutex once its waiters are signalled") {
  token_box box;
  pthread_mutex_t other = PTHREAD_MUTEX_INITIALIZER;
  bool released = false;
  const sleeper first([&] { box.take(); });
  CHECK(ours.lock(&box.mutex) == 0);
  box.tokens = 1;
  CHECK(ours.broadcast(&box.condition) == 0);
  sleeper second([&] {
    CHECK(ours.lock(&other) == 0);
    while (!released) CHECK(ours.wait(&box.condition, &other) == 0);
    CHECK(ours.unlock(&other) == 0);
  });
  CHECK(ours.lock(&other) == 0);
  released = true;
  CHECK(ours.signal(&box.condition) == 0);
  CHECK(ours.unlock(&other) == 0);
  second.join();
  CHECK(ours.unlock(&box.mutex) == 0);
}

TEST_CASE("C11 conditions") {
  mtx_t mutex;
  cnd_t condition;
  REQUIRE(mtx_init(&mutex, mtx_plain | mtx_recursive) == thrd_success);
  REQUIRE(cnd_init(&condition) == thrd_success);
  const timespec soon = after(1ms);
  const timespec malformed{0, -1};
  CHECK(cnd_wait(&condition, &mutex) == thrd_error);
  CHECK(mtx_lock(&mutex) == thrd_success);
  CHECK(cnd_timedwait(&condition, &mutex, &soon) == thrd_timedout);
  CHECK(cnd_timedwait(&condition, &mutex, &malformed) == thrd_error);
  CHECK(mtx_unlock(&mutex) == thrd_success);

  for (const auto& [notify, count] : {std::pair{&cnd_signal, 1}, {&cnd_broadcast, 3}}) {
    bool released = false;
    sleepers waiters;
    for (int started = 0; started < count; ++started) {
      waiters.emplace_back([&] {
        CHECK(mtx_lock(&mutex) == thrd_success);
        while (!released) CHECK(cnd_wait(&condition, &mutex) == thrd_success);
        CHECK(mtx_unlock(&mutex) == thrd_success);
      });
    }
    CHECK(mtx_lock(&mutex) == thrd_success);
    released = true;
    CHECK(notify(&condition) == thrd_success);
    CHECK(mtx_unlock(&mutex) == thrd_success);
  }
  cnd_destroy(&condition);
  mtx_destroy(&mutex);
}

#if defined(__x86_64__)
TEST_CASE("the oldest condition ABI works, and uses only the first word of its object") {
  const auto old_symbol = [](const char* name) {
    return symbol(RTLD_DEFAULT, name, "GLIBC_2.2.5");
  };
  implementation old = ours;
  old.cond_init = old_symbol("pthread_cond_init");
  old.cond_destroy = old_symbol("pthread_cond_destroy");
  old.signal = old_symbol("pthread_cond_signal");
  old.broadcast = old_symbol("pthread_cond_broadcast");
  old.wait = old_symbol("pthread_cond_wait");
  old.timedwait = old_symbol("pthread_cond_timedwait");

  for (const bool statically : {true, false}) {
    turn_taking game;
    std::memset(&game.condition, 'x', sizeof game.condition);
    if (statically) {
      std::memset(&game.condition, 0, sizeof(void*));
    } else {
      CHECK(initialize(game.condition, CLOCK_MONOTONIC, 0, old.cond_init) == EINVAL);
      CHECK(initialize(game.condition, CLOCK_REALTIME, PTHREAD_PROCESS_SHARED, old.cond_init) ==
            EINVAL);
      CHECK(old.cond_init(&game.condition, nullptr) == 0);
    }
    run_threads(turn_taking::players, [&](int player) { CHECK(game.play(player, old, ours)); });

    const timespec soon = after(1ms);
    CHECK(ours.lock(&game.mutex) == 0);
    CHECK(old.timedwait(&game.condition, &game.mutex, &soon) == ETIMEDOUT);
    std::thread signaller([&] {
      pass_through(game.mutex);
      CHECK(old.signal(&game.condition) == 0);
    });
    CHECK(old.wait(&game.condition, &game.mutex) == 0);
    CHECK(ours.unlock(&game.mutex) == 0);
    signaller.join();
    CHECK(old.cond_destroy(&game.condition) == 0);

    const std::string_view bytes(game.condition.__size, sizeof game.condition);
    CHECK(bytes.find_first_not_of('x', sizeof(void*)) == std::string_view::npos);
  }
}
#endif

TEST_CASE("a condition's last eight bytes may hold anything, as after glibc 2.41's initializer") {
  for (std::uint32_t leftover = 0; leftover < 8; ++leftover) {
    token_box box;
    const std::array last_words{leftover, leftover};
    std::memcpy(std::end(box.condition.__size) - sizeof last_words, &last_words, sizeof last_words);
    sleeper waiter([&] { box.take(); });
    box.give(1);
    waiter.join();
    CHECK(box.tokens == 0);
  }
}

TEST_CASE("a condition at an odd address is left to glibc" * doctest::skip(under_emulator)) {
  alignas(64) std::array<std::byte, 64> bytes{};
  auto* condition = reinterpret_cast<pthread_cond_t*>(&bytes[1]);
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  const auto bytes_after_a_wait = [&](const implementation& api) {
    CHECK(api.cond_init(condition, nullptr) == 0);
    const timespec long_ago{-1, 0};
    CHECK(api.lock(&mutex) == 0);
    CHECK(api.timedwait(condition, &mutex, &long_ago) == ETIMEDOUT);
    CHECK(api.unlock(&mutex) == 0);
    return bytes;
  };
  CHECK(bytes_after_a_wait(ours) == bytes_after_a_wait(glibc));
}
