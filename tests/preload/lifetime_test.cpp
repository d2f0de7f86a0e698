// The lives of objects and threads: copying, freeing at once, thread exit and fork.
#include <ucontext.h>

#include <cstring>

#include "vanishing_threads.hpp"
#include "workout.hpp"

using namespace test;

namespace {

void use_with_waiters(token_box& box) {
  CHECK(excludes(box.mutex));
  sleepers waiters;
  for (int count = 0; count < 3; ++count) waiters.emplace_back([&] { box.take(); });
  box.give(1);
  box.give(2, true);
}

// Unlike munmap, this keeps the address from being reused, which would hide a late access.
void discard(void* object) {
  CHECK(mmap(object, 1, PROT_NONE, MAP_FIXED | MAP_PRIVATE | MAP_ANONYMOUS, -1, 0) == object);
}

void destroy_and_discard(token_box* box) {
  CHECK(ours.cond_destroy(&box->condition) == 0);
  CHECK(ours.destroy(&box->mutex) == 0);
  discard(box);
}

void on_any_cpus_and_on_one(const std::function<void()>& body) {
  body();
  on_one_cpu(body);  // Here a woken thread tends to run before its waker returns.
}

}  // namespace

TEST_CASE("idle objects can be copied, and dropped without a destroy call") {
  for (const mutex_kind& kind : replaced_kinds) {
    INFO(std::string(kind.name));
    auto* original = map_object<token_box>();
    initialize(original->mutex, kind);
    use_with_waiters(*original);
    std::array copies{*original, *original};
    discard(original);

    CHECK(ours.lock(&copies[0].mutex) == 0);
    const sleeper waiter([&] { copies[0].take(); });
    use_with_waiters(copies[1]);
    CHECK(ours.unlock(&copies[0].mutex) == 0);
    copies[0].give(1);
  }
}

TEST_CASE("the last user of a mutex unlocks, destroys and unmaps it at once") {
  on_any_cpus_and_on_one([] {
    constexpr int users = 3;
    std::vector<token_box*> boxes(600);
    for (std::size_t index = 0; index < boxes.size(); ++index) {
      boxes[index] = map_object<token_box>();
      initialize(boxes[index]->mutex, replaced_kinds.at(index % replaced_kinds.size()));
    }
    run_threads(users, [&](int user) {
      auto seed = static_cast<unsigned>(user);
      for (token_box* box : boxes) {
        CHECK(ours.lock(&box->mutex) == 0);
        const int visits = ++box->tokens;
        if (visits == 1 && rand_r(&seed) % 2 == 0) nap(1us);  // Lets the others catch up and queue.
        CHECK(ours.unlock(&box->mutex) == 0);
        if (visits == users) destroy_and_discard(box);
      }
    });
  });
}

TEST_CASE("a condition is destroyed and unmapped as soon as its waiters are signalled") {
  on_any_cpus_and_on_one([] {
    constexpr int waiters = 3;
    for (int round = 0; round < 120; ++round) {
      auto* condition = map_object<pthread_cond_t>();
      pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
      std::atomic<int> waiting{0};
      bool released = false;
      const auto wait = [&](bool keeps_timing_out) {
        CHECK(ours.lock(&mutex) == 0);
        ++waiting;
        while (!released) {
          const timespec deadline = after(keeps_timing_out ? 10us : 1h);
          ours.timedwait(condition, &mutex, &deadline);
        }
        CHECK(ours.unlock(&mutex) == 0);
      };
      const auto release = [&](bool broadcast, bool while_holding) {
        wait_until([&] { return waiting == waiters; });
        CHECK(ours.lock(&mutex) == 0);
        released = true;
        if (!while_holding) CHECK(ours.unlock(&mutex) == 0);
        if (broadcast) CHECK(ours.broadcast(condition) == 0);
        for (int sent = 0; !broadcast && sent < waiters; ++sent) CHECK(ours.signal(condition) == 0);
        CHECK(ours.cond_destroy(condition) == 0);
        discard(condition);
        if (while_holding) CHECK(ours.unlock(&mutex) == 0);
      };
      run_threads(waiters + 1, [&](int thread) {
        if (thread == waiters) {
          release(round % 2 == 0, round / 2 % 2 == 0);
        } else {
          wait(thread < round / 4 % 3);
        }
      });
    }
  });
}

#if defined(__x86_64__)
namespace {

std::atomic<pthread_mutex_t*> stepped_mutex;

// Runs after each instruction, and gives the next owner every chance to get ahead.
void on_step(int /*signal*/, siginfo_t* /*details*/, void* context) {
  constexpr greg_t single_step = 0x100;
  greg_t& flags = static_cast<ucontext_t*>(context)->uc_mcontext.gregs[REG_EFL];
  pthread_mutex_t* mutex = stepped_mutex;
  flags = mutex == nullptr ? flags & ~single_step : flags | single_step;
  if (mutex == nullptr) return;
  syscall(SYS_futex, mutex, FUTEX_WAKE_PRIVATE, 1);  // A futex user must bear stray wake-ups.
  nap(100us);
}

void unlock_step_by_step(pthread_mutex_t* mutex) {
  struct sigaction action {};
  action.sa_flags = SA_SIGINFO;
  action.sa_sigaction = on_step;
  sigaction(SIGTRAP, &action, nullptr);
  stepped_mutex = mutex;
  std::raise(SIGTRAP);
  const int result = ours.unlock(mutex);
  stepped_mutex = nullptr;
  CHECK(result == 0);
}

}  // namespace

TEST_CASE("no instruction of an unlock touches the objects once the next owner can free them") {
  for (const mutex_kind& kind : replaced_kinds) {
    for (const bool waits_on_condition : {false, true}) {
      auto* box = map_object<token_box>();
      initialize(box->mutex, kind);
      if (!waits_on_condition) CHECK(ours.lock(&box->mutex) == 0);
      const sleeper next_owner([box] {
        box->take();
        stepped_mutex = nullptr;
        destroy_and_discard(box);
      });
      if (waits_on_condition) CHECK(ours.lock(&box->mutex) == 0);
      box->tokens = 1;
      CHECK(ours.signal(&box->condition) == 0);
      unlock_step_by_step(&box->mutex);
    }
  }
}
#endif

TEST_CASE("locks work in a thread's last destructors") {
  static pthread_key_t key;
  static int passes;
  passes = 0;
  struct contends_when_destroyed {
    ~contends_when_destroyed() { CHECK(workout().run()); }
  };
  // Setting the value again keeps this destructor running after those of every other key.
  const auto destructor = [](void* value) {
    CHECK(workout().run());
    if (++passes < PTHREAD_DESTRUCTOR_ITERATIONS) pthread_setspecific(key, value);
  };
  REQUIRE(pthread_key_create(&key, destructor) == 0);
  std::thread([] {
    thread_local const contends_when_destroyed local;
    pthread_setspecific(key, &local);
  }).join();
  CHECK(passes == PTHREAD_DESTRUCTOR_ITERATIONS);
  pthread_key_delete(key);
}

TEST_CASE("thousands of threads on small stacks wait on one mutex and one condition") {
  struct crowd {
    token_box box;
    std::atomic<std::size_t> arrived{0};
    std::atomic<std::size_t> admitted{0};
  } all;
  const auto visit = [](void* argument) -> void* {
    auto& [box, arrived, admitted] = *static_cast<crowd*>(argument);
    ++arrived;
    ours.lock(&box.mutex);
    ++admitted;
    while (box.tokens == 0) ours.wait(&box.condition, &box.mutex);
    --box.tokens;
    ours.unlock(&box.mutex);
    return nullptr;
  };
  pthread_attr_t attributes;
  pthread_attr_init(&attributes);
  pthread_attr_setstacksize(&attributes, static_cast<std::size_t>(PTHREAD_STACK_MIN));
  std::vector<pthread_t> threads(2100);
  CHECK(ours.lock(&all.box.mutex) == 0);
  for (pthread_t& thread : threads) REQUIRE(pthread_create(&thread, &attributes, visit, &all) == 0);
  wait_until([&] { return all.arrived == threads.size(); });
  CHECK(ours.unlock(&all.box.mutex) == 0);
  wait_until([&] { return all.admitted == threads.size(); });
  all.box.give(static_cast<int>(threads.size()), true);
  for (const pthread_t thread : threads) pthread_join(thread, nullptr);
  CHECK(all.box.tokens == 0);
  pthread_attr_destroy(&attributes);
}

namespace {

bool signals_reach_new_waiters(token_box& box) {
  for (int round = 0; round < 4; ++round) {
    const sleeper waiter([&] { box.take(); });
    box.give(1, round == 2, round % 2 == 0);
  }
  return box.tokens == 0;
}

}  // namespace

TEST_CASE("a fork child records its own thread id as the owner") {
  for (const mutex_kind& kind : replaced_kinds) {
    INFO(std::string(kind.name));
    pthread_mutex_t mutex;
    initialize(mutex, kind);
    pass_through(mutex);
    check_in_children([&] {
      return ours.lock(&mutex) == 0 && owner_of(mutex) == gettid() && glibc.unlock(&mutex) == 0;
    });
  }
}

// QEMU cannot start a thread in the child of a threaded process.
TEST_CASE("a fork child can unlock, relock and contend a mutex that had waiters" *
          doctest::skip(under_emulator)) {
  for (const int queued : {1, 3}) {
    pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
    CHECK(ours.lock(&mutex) == 0);
    sleepers waiters;
    for (int count = 0; count < queued; ++count) waiters.emplace_back([&] { pass_through(mutex); });
    nap(2ms);  // Long enough for the first waiter to be owed the next turn.
    check_in_children([&] {
      return ours.unlock(&mutex) == 0 && ours.trylock(&mutex) == 0 && ours.unlock(&mutex) == 0 &&
             excludes(mutex) && ours.destroy(&mutex) == 0;
    });
    check_in_children([&] {
      const sleeper newcomer([&] { pass_through(mutex); });
      return ours.unlock(&mutex) == 0;
    });
    CHECK(ours.unlock(&mutex) == 0);
  }
}

TEST_CASE("a fork child can initialize afresh a condition that had waiters" *
          doctest::skip(under_emulator)) {
  token_box box;
  sleepers waiters;
  for (int count = 0; count < 3; ++count) waiters.emplace_back([&] { box.take(); });
  check_in_children([&] {
    return ours.init(&box.mutex, nullptr) == 0 && ours.cond_init(&box.condition, nullptr) == 0 &&
           signals_reach_new_waiters(box);
  });
  box.give(3);
}

// More than glibc allows: there the vanished waiters take signals, and block a destroy.
TEST_CASE("a fork child can go on using, or destroy, a condition that had waiters" *
          doctest::skip(under_emulator)) {
  token_box box;
  sleepers waiters;
  for (int count = 0; count < 3; ++count) waiters.emplace_back([&] { box.take(); });
  SUBCASE("use") {
    check_in_children([&] { return signals_reach_new_waiters(box); });
  }
  SUBCASE("destroy") {
    check_in_children([&] { return ours.cond_destroy(&box.condition) == 0; });
  }
  box.give(3);
}

TEST_CASE("a fork may come at any point of other threads' locking" *
          doctest::skip(under_emulator)) {
  token_box box;
  std::atomic<bool> stop{false};
  run_threads(4, [&](int thread) {
    while (thread > 0 && !stop) {
      const timespec deadline = after(10us);
      ours.lock(&box.mutex);
      if (thread == 1) ours.timedwait(&box.condition, &box.mutex, &deadline);
      if (thread == 2) ours.signal(&box.condition);
      ours.unlock(&box.mutex);
    }
    for (int round = 0; thread == 0 && round < 8; ++round) {
      ours.lock(&box.mutex);
      const pid_t child = start_copy([&] {
        return ours.unlock(&box.mutex) == 0 && excludes(box.mutex) &&
               signals_reach_new_waiters(box);
      });
      ours.unlock(&box.mutex);
      CHECK(reap(child).status == 0);
    }
    stop = true;
  });
}
