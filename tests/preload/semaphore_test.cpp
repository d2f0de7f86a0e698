// Semaphores stay glibc's, but their waits may spin first. That must change no result.
#include <semaphore.h>

#include <csignal>

#include "fixture.hpp"

using namespace test;

namespace {

struct semaphore_waits {
  void* library;
  int (*wait)(sem_t*) = symbol(library, "sem_wait");
  int (*timedwait)(sem_t*, const timespec*) = symbol(library, "sem_timedwait");
  int (*clockwait)(sem_t*, clockid_t, const timespec*) = symbol(library, "sem_clockwait");

  int wait_in_form(int form, sem_t* semaphore) const {
    const clockid_t clock = form % 3 == 1 ? CLOCK_REALTIME : CLOCK_MONOTONIC;
    const timespec deadline = after(1h, clock);
    if (form % 3 == 0) return wait(semaphore);
    return form % 3 == 1 ? timedwait(semaphore, &deadline) : clockwait(semaphore, clock, &deadline);
  }
};

const semaphore_waits our_waits{ours.library};

// Passes a token back and forth. If that is quick, the caller's next wait begins with a spin.
void rally(int rounds) {
  std::array<sem_t, 2> turns{};
  for (sem_t& turn : turns) sem_init(&turn, 0, 0);
  int hits = 0;
  int errors = 0;
  const auto play = [&](std::size_t side) {
    for (int round = 0; round < rounds; ++round) {
      errno = EDOM;
      const bool failed = our_waits.wait_in_form(round, &turns[side]) != 0 || errno != EDOM;
      errors += failed || hits++ % 2 != static_cast<int>(side) ? 1 : 0;
      sem_post(&turns[1 - side]);
    }
  };
  std::thread partner(play, 1);
  sem_post(turns.data());
  play(0);
  partner.join();
  CHECK(errors == 0);
  CHECK(hits == 2 * rounds);
}

}  // namespace

TEST_CASE("a semaphore passes every post to one waiter, and keeps errno") { rally(3000); }

TEST_CASE("timed waits on a semaphore give glibc's results") {
  const auto observe = [](const semaphore_waits& api, int sharing, unsigned value, clockid_t clock,
                          const timespec& deadline) {
    sem_t semaphore;
    sem_init(&semaphore, sharing, value);
    errno = 0;
    const int result = clock == CLOCK_REALTIME ? api.timedwait(&semaphore, &deadline)
                                               : api.clockwait(&semaphore, clock, &deadline);
    std::array<int, 3> seen{result, errno, 0};
    sem_getvalue(&semaphore, &seen[2]);
    return seen;
  };
  for (const clockid_t clock : {CLOCK_REALTIME, CLOCK_MONOTONIC, CLOCK_BOOTTIME, -1}) {
    rally(50);
    for (const timespec deadline :
         {after(20us, CLOCK_MONOTONIC), {0, 0}, {-1, 0}, {0, -1}, {0, 1'000'000'000}}) {
      for (const int kind : {0, 1, 2, 3}) {
        const auto value = static_cast<unsigned>(kind / 2);
        CHECK(observe(our_waits, kind % 2, value, clock, deadline) ==
              observe({glibc.library}, kind % 2, value, clock, deadline));
      }
    }
  }
}

TEST_CASE("a wait on a semaphore that has spun can be interrupted, and cancelled") {
  struct sigaction interrupt {};
  interrupt.sa_handler = [](int /*signal*/) {};
  sigaction(SIGUSR2, &interrupt, nullptr);
  for (int form = 0; form < 3; ++form) {
    sem_t empty;
    sem_init(&empty, 0, 0);
    std::atomic<int> stage{0};
    sleeper victim([&] {
      rally(50);
      stage = 1;
      const int error = our_waits.wait_in_form(form, &empty) == -1 ? errno : 0;
      CHECK(error == EINTR);
      stage = 2;
      our_waits.wait_in_form(form, &empty);
    });
    wait_until([&] { return stage == 1; });
    victim.wait_until_asleep();
    pthread_kill(victim.handle(), SIGUSR2);
    wait_until([&] { return stage == 2; });
    pthread_cancel(victim.handle());
    victim.join();
    CHECK_FALSE(victim.finished());
  }
  std::signal(SIGUSR2, SIG_DFL);
}
