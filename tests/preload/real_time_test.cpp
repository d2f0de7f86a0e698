// Real-time threads are served by priority, and never yield.
#include "support/real_time.hpp"

#include <linux/filter.h>
#include <linux/seccomp.h>
#include <semaphore.h>
#include <sys/prctl.h>
#include <sys/syscall.h>

#include "fixture.hpp"
#include "support/process.hpp"
#include "vanishing_threads.hpp"

using namespace test;

TEST_CASE("a mutex serves real-time threads by priority") {
  if (!real_time_is_allowed()) return;
  for (const mutex_kind& kind : replaced_kinds) {
    pthread_mutex_t mutex;
    initialize(mutex, kind);
    check_served_by_priority([&] { ours.lock(&mutex); },
                             [&](int /*priority*/) { ours.lock(&mutex); },
                             [&] { ours.unlock(&mutex); });
  }
}

TEST_CASE("a condition serves real-time threads by priority, with either side's mutex") {
  if (!real_time_is_allowed()) return;
  for (const int protocol : {PTHREAD_PRIO_NONE, PTHREAD_PRIO_INHERIT}) {
    token_box box;
    pthread_mutexattr_t attributes;
    pthread_mutexattr_init(&attributes);
    pthread_mutexattr_setprotocol(&attributes, protocol);
    REQUIRE(ours.init(&box.mutex, &attributes) == 0);
    check_served_by_priority([&] { box.tokens = 0; }, [&](int /*priority*/) { box.take(); },
                             [&] { box.give(1); });
  }
}

TEST_CASE("a reader-writer lock serves real-time threads by priority, whichever of them reads") {
  if (!real_time_is_allowed()) return;
  // A confined process knows only the priorities that glibc has recorded.
  std::vector ways{set_by::attributes, set_by::itself, set_by::another_thread};
  if (policy() == "park") ways.resize(1);
  for (const int reader : {-1, 10, 30}) {
    CAPTURE(reader);
    pthread_rwlock_t lock = PTHREAD_RWLOCK_INITIALIZER;
    check_served_by_priority([&] { pthread_rwlock_wrlock(&lock); },
                             [&](int priority) {
                               priority == reader ? pthread_rwlock_rdlock(&lock)
                                                  : pthread_rwlock_wrlock(&lock);
                             },
                             [&] { pthread_rwlock_unlock(&lock); }, ways);
  }
}

namespace {

// 20 ms in each 400 ms; or SCHED_FIFO, where the CPUs are not all this thread's to use.
bool become_deadline_thread() {
  struct {
    std::uint32_t size = 48;
    std::uint32_t policy = 6;
    std::array<std::uint64_t, 2> unused{};
    std::array<std::uint64_t, 3> times{20'000'000, 400'000'000, 400'000'000};
  } attributes;
  const sched_param lowest{1};
  return syscall(SYS_sched_setattr, 0, &attributes, 0) == 0 ||
         sched_setscheduler(0, SCHED_FIFO, &lowest) == 0;
}

bool die_on_yield() {
  std::array<sock_filter, 4> rules{{BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(seccomp_data, nr)),
                                    BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_sched_yield, 0, 1),
                                    BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
                                    BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW)}};
  const sock_fprog filter{rules.size(), rules.data()};
  // Not through libc, or the preload would confine itself.
  return syscall(SYS_prctl, PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0 &&
         syscall(SYS_prctl, PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &filter) == 0;
}

}  // namespace

TEST_CASE("a deadline thread never yields, even right after a run of quick hand-overs") {
  if (!real_time_is_allowed()) return;
  const auto play = [] {
    std::array<token_box, 2> boxes;
    std::array<sem_t, 2> posts{};
    pthread_spinlock_t spin_lock = 0;
    for (sem_t& post : posts) sem_init(&post, 0, 0);
    pthread_spin_init(&spin_lock, PTHREAD_PROCESS_PRIVATE);
    constexpr int quick_rounds = 300;
    bool became_one = false;
    run_threads(2, [&](int player) {
      for (int round = 0; round < quick_rounds + 3; ++round) {
        if (player == 0) {
          if (round == quick_rounds) became_one = become_deadline_thread() && die_on_yield();
          boxes[0].take();
          sem_wait(posts.data());
          pthread_spin_lock(&spin_lock);
          pthread_spin_unlock(&spin_lock);
          boxes[1].give(1);
          sem_post(&posts[1]);
          continue;
        }
        const auto dawdle = [&] { round >= quick_rounds ? nap(2ms) : void(); };
        pthread_spin_lock(&spin_lock);
        dawdle();
        boxes[0].give(1);
        dawdle();
        sem_post(posts.data());
        dawdle();
        pthread_spin_unlock(&spin_lock);
        boxes[1].take();
        sem_wait(&posts[1]);
      }
    });
    return became_one;
  };
  CHECK(reap(start_copy(play)).status == 0);
}

TEST_CASE("a stalled real-time waiter holds nobody up, though others keep taking the mutex") {
  if (!real_time_is_allowed()) return;
  pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
  ours.lock(&mutex);
  const sleeper ordinary([&] { pass_through(mutex); });
  sleeper urgent([&] {
    const sched_param level{10};
    CHECK(sched_setscheduler(0, SCHED_FIFO, &level) == 0);
    pass_through(mutex);
  });
  const stall stalled(urgent.handle());
  while (!ordinary.finished()) {
    nap(2ms);
    ours.unlock(&mutex);
    nap(2ms);
    ours.lock(&mutex);
  }
  ours.unlock(&mutex);
}
