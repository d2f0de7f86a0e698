// Leaving a wait by cancellation or by a jump.
#include <semaphore.h>
#include <threads.h>

#include <csetjmp>
#include <csignal>

#include "fixture.hpp"

using namespace test;

namespace {

using wait_form = int (*)(token_box&);

constexpr std::array<wait_form, 4> wait_forms{
    [](token_box& box) { return ours.wait(&box.condition, &box.mutex); },
    [](token_box& box) {
      const timespec deadline = after(1h);
      return ours.timedwait(&box.condition, &box.mutex, &deadline);
    },
    [](token_box& box) {
      const timespec deadline = after(1h, CLOCK_MONOTONIC);
      return ours.clockwait(&box.condition, &box.mutex, CLOCK_MONOTONIC, &deadline);
    },
    [](token_box& box) {
      return cnd_wait(reinterpret_cast<cnd_t*>(&box.condition),
                      reinterpret_cast<mtx_t*>(&box.mutex));
    }};

// Waits for a token, and records what its cleanup handler finds if it is cancelled.
struct cancellable_wait {
  void operator()(wait_form wait) {
    ours.lock(&box.mutex);
    pthread_cleanup_push(clean_up, this);
    while (box.tokens == 0) wait(box);
    --box.tokens;
    pthread_cleanup_pop(0);
    ours.unlock(&box.mutex);
  }

  static void clean_up(void* argument) {
    auto& self = *static_cast<cancellable_wait*>(argument);
    self.cleaned_up = true;
    CHECK(owner_of(self.box.mutex) == gettid());
    CHECK(ours.unlock(&self.box.mutex) == 0);
  }

  token_box& box;
  std::atomic<bool> cleaned_up{false};
};

void check_idle(token_box& box) {
  CHECK(ours.cond_destroy(&box.condition) == 0);
  CHECK(ours.destroy(&box.mutex) == 0);
}

}  // namespace

TEST_CASE("a cancelled waiter's cleanup waits for the mutex, and runs owning it") {
  for (const mutex_kind& kind : lockable_kinds) {
    for (const wait_form form : wait_forms) {
      INFO(std::string(kind.name));
      token_box box;
      initialize(box.mutex, kind);
      cancellable_wait wait{box};
      sleeper victim([&] { wait(form); });
      CHECK(ours.lock(&box.mutex) == 0);
      pthread_cancel(victim.handle());
      victim.wait_until_asleep();
      CHECK_FALSE(wait.cleaned_up);
      CHECK(ours.unlock(&box.mutex) == 0);
      victim.join();
      CHECK(wait.cleaned_up);
      check_idle(box);
    }
  }
}

TEST_CASE("a wait on a process-shared condition can be cancelled") {
  token_box box;
  initialize(box.condition, CLOCK_REALTIME, PTHREAD_PROCESS_SHARED);
  cancellable_wait wait{box};
  sleeper victim([&] { wait(wait_forms[0]); });
  pthread_cancel(victim.handle());
  victim.join();
  CHECK(wait.cleaned_up);
  check_idle(box);
}

TEST_CASE("a cancellation that is already pending acts in the wait, not in the lock before it") {
  for (const wait_form form : wait_forms) {
    token_box box;
    cancellable_wait wait{box};
    CHECK(ours.lock(&box.mutex) == 0);
    sleeper victim([&] {
      pthread_cancel(pthread_self());
      wait(form);
    });
    CHECK(ours.unlock(&box.mutex) == 0);
    victim.join();
    CHECK(wait.cleaned_up);
    check_idle(box);
  }
}

TEST_CASE("a waiter that is signalled without pause can still be cancelled") {
  token_box box;
  cancellable_wait wait{box};
  sleeper victim([&] { wait(wait_forms[0]); });
  for (int sent = 0; !wait.cleaned_up; ++sent) {
    if (sent == 1000) pthread_cancel(victim.handle());
    ours.signal(&box.condition);
  }
  victim.join();
  check_idle(box);
}

TEST_CASE("a waiter that has disabled cancellation keeps waiting, and keeps its settings") {
  for (const wait_form form : wait_forms) {
    for (const int type : {PTHREAD_CANCEL_DEFERRED, PTHREAD_CANCEL_ASYNCHRONOUS}) {
      token_box box;
      cancellable_wait wait{box};
      sleeper victim([&] {
        int previous = 0;
        pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, nullptr);
        pthread_setcanceltype(type, nullptr);
        wait(form);
        pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &previous);
        CHECK(previous == type);
        pthread_setcancelstate(PTHREAD_CANCEL_ENABLE, &previous);
        CHECK(previous == PTHREAD_CANCEL_DISABLE);
        pthread_testcancel();
      });
      pthread_cancel(victim.handle());
      victim.wait_until_asleep();
      box.give(1);
      victim.join();
      CHECK(box.tokens == 0);
      CHECK_FALSE(wait.cleaned_up);
      CHECK_FALSE(victim.finished());
    }
  }
}

TEST_CASE("a signal that races a cancellation reaches another waiter") {
  for (std::size_t round = 0; round < 128; ++round) {
    token_box box;
    cancellable_wait wait{box};
    sleeper victim([&] { wait(wait_forms.at(round % 4)); });
    sleeper other([&] { box.take(); });
    const bool cancel_first = round / 4 % 2 == 0;
    const bool while_holding = round / 8 % 2 == 0;

    CHECK(ours.lock(&box.mutex) == 0);
    box.tokens = 1;
    if (!while_holding) CHECK(ours.unlock(&box.mutex) == 0);
    if (cancel_first) pthread_cancel(victim.handle());
    CHECK(ours.signal(&box.condition) == 0);
    if (!cancel_first) pthread_cancel(victim.handle());
    if (while_holding) CHECK(ours.unlock(&box.mutex) == 0);

    wait_until([&] { return victim.finished() || other.finished(); });
    if (victim.finished()) box.give(1);  // It took the token before the cancellation could act.
    other.join();
    victim.join();
    CHECK(box.tokens == 0);
    check_idle(box);
  }
}

TEST_CASE("a cancellation may arrive at any point of a wait") {
  for (int round = 0; round < 200; ++round) {
    token_box box;
    cancellable_wait wait{box};
    std::thread victim([&] {
      wait([](token_box& same) {
        const timespec deadline = after(20us);
        return ours.timedwait(&same.condition, &same.mutex, &deadline);
      });
    });
    const auto end = now(CLOCK_MONOTONIC) + round * 1us;
    while (now(CLOCK_MONOTONIC) < end) box.give(0, true, round % 2 == 0);
    pthread_cancel(victim.native_handle());
    victim.join();
    CHECK(wait.cleaned_up);
    check_idle(box);
  }
}

namespace {

// Queues three threads, makes the one running `deserter` leave by `interrupt`, and checks that the
// mutex carries on without it.
void desert_each_place(void (*deserter)(pthread_mutex_t&), void (*interrupt)(sleeper&)) {
  for (std::size_t place = 0; place < 3; ++place) {
    CAPTURE(place);
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    CHECK(ours.lock(&mutex) == 0);
    sleepers waiters;
    for (std::size_t index = 0; index < 3; ++index) {
      waiters.emplace_back([&, index] { (index == place ? deserter : pass_through)(mutex); });
    }
    interrupt(waiters[place]);
    CHECK(ours.unlock(&mutex) == 0);
    waiters.clear();
    CHECK(excludes(mutex));
    CHECK(ours.destroy(&mutex) == 0);
  }
}

sigjmp_buf way_out;
std::atomic<bool> jumped;

}  // namespace

TEST_CASE("a mutex outlives a waiter that is cancelled asynchronously") {
  desert_each_place(
      [](pthread_mutex_t& mutex) {
        // NOLINTNEXTLINE(concurrency-thread-canceltype-asynchronous)
        pthread_setcanceltype(PTHREAD_CANCEL_ASYNCHRONOUS, nullptr);
        ours.lock(&mutex);
      },
      [](sleeper& victim) {
        pthread_cancel(victim.handle());
        victim.join();
        CHECK_FALSE(victim.finished());
      });
}

TEST_CASE("a mutex outlives a waiter that jumps out of a signal handler, and then locks again") {
  std::signal(SIGUSR2, [](int /*signal*/) { siglongjmp(way_out, 1); });
  desert_each_place(
      [](pthread_mutex_t& mutex) {
        if (sigsetjmp(way_out, 1) == 0) ours.lock(&mutex);
        jumped = true;
        pass_through(mutex);
      },
      [](sleeper& victim) {
        jumped = false;
        pthread_kill(victim.handle(), SIGUSR2);
        wait_until([] { return jumped.load(); });
        victim.wait_until_asleep();
      });
  std::signal(SIGUSR2, SIG_DFL);
}

TEST_CASE("a jump out of a condition wait re-takes the mutex, and leaves nothing behind") {
  std::signal(SIGUSR2, [](int /*signal*/) { siglongjmp(way_out, 1); });
  for (const implementation* api : {&glibc, &ours}) {
    INFO(std::string(api->name));
    token_box box;
    sleeper victim([&] {
      api->lock(&box.mutex);
      if (sigsetjmp(way_out, 1) == 0) {
        while (true) api->wait(&box.condition, &box.mutex);
      }
      CHECK(owner_of(box.mutex) == gettid());
      int type = -1;
      pthread_setcanceltype(PTHREAD_CANCEL_DEFERRED, &type);
      CHECK((api == &glibc || type == PTHREAD_CANCEL_DEFERRED));  // glibc does so since 2.41.
      api->unlock(&box.mutex);
      pthread_exit(nullptr);  // Runs any cleanup handler that is still registered.
    });
    pthread_kill(victim.handle(), SIGUSR2);
    victim.join();
    CHECK(api->cond_destroy(&box.condition) == 0);
    CHECK(api->destroy(&box.mutex) == 0);
  }
  std::signal(SIGUSR2, SIG_DFL);
}

TEST_CASE("a cancellation whose signal comes late does not strike once it has been disabled") {
  // The signal is held up by blocking it, which libc's functions refuse to do.
  static constexpr std::uint64_t cancel_signal = std::uint64_t{1} << (__SIGRTMIN - 1);
  struct sigaction unblock {};
  unblock.sa_flags = SA_SIGINFO | SA_RESTART;
  unblock.sa_sigaction = [](int /*signal*/, siginfo_t* /*details*/, void* context) {
    sigemptyset(&static_cast<ucontext_t*>(context)->uc_sigmask);
  };
  sigaction(SIGUSR2, &unblock, nullptr);
  for (const implementation* api : {&glibc, &ours}) {
    INFO(std::string(api->name));
    token_box box;
    sem_t gate;
    sem_init(&gate, 0, 0);
    bool is_disabled = false;
    sleeper victim([&] {
      syscall(SYS_rt_sigprocmask, SIG_BLOCK, &cancel_signal, nullptr, sizeof cancel_signal);
      api->lock(&box.mutex);
      api->wait(&box.condition, &box.mutex);
      api->unlock(&box.mutex);
      pthread_setcancelstate(PTHREAD_CANCEL_DISABLE, nullptr);
      is_disabled = true;
      sem_wait(&gate);
    });
    pthread_cancel(victim.handle());
    api->signal(&box.condition);
    victim.wait_until_asleep();
    pthread_kill(victim.handle(), SIGUSR2);
    sem_post(&gate);
    victim.join();
    CHECK(victim.finished() == is_disabled);
  }
  std::signal(SIGUSR2, SIG_DFL);
}
