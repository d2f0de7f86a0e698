#include <doctest/doctest.h>

#include <spinpark/spinpark.h>
#include <atomic>
#include <cerrno>
#include <cstring>
#include <functional>
#include <limits>
#include <memory>

#include "support/threads.hpp"

namespace {

// These are in programs that are already built.
static_assert(sizeof(spinpark_mutex_t) == 32 && sizeof(spinpark_rwlock_t) == 56);
static_assert(sizeof(spinpark_cond_t) == 48 && sizeof(spinpark_sem_t) == 40);

constexpr long second = 1'000'000'000;

long now_on(clockid_t clock) {
  timespec time{};
  clock_gettime(clock, &time);
  return time.tv_sec * second + time.tv_nsec;
}

timespec at(long time) { return {time / second, time % second}; }

constexpr timespec far_future{std::numeric_limits<time_t>::max(), 0};

// `wait` cannot succeed.
void check_deadlines(const std::function<int(clockid_t, const timespec*)>& wait) {
  errno = EDOM;
  for (const clockid_t clock : {CLOCK_MONOTONIC, CLOCK_REALTIME}) {
    const long end = now_on(clock) + second / 100;
    const timespec soon = at(end);
    CHECK(wait(clock, &soon) == ETIMEDOUT);
    CHECK(now_on(clock) >= end);
    for (const timespec past : {timespec{0, 0}, timespec{-5, 0}}) {
      CHECK(wait(clock, &past) == ETIMEDOUT);
    }
    for (const timespec invalid : {timespec{0, second}, timespec{0, -1}}) {
      CHECK(wait(clock, &invalid) == EINVAL);
    }
    CHECK(wait(clock, nullptr) == EINVAL);
  }
  CHECK(wait(CLOCK_PROCESS_CPUTIME_ID, &far_future) == EINVAL);
  CHECK(errno == EDOM);
}

// Returns once `wait` sleeps on a thread of its own. It must go on to return 0.
std::jthread start_waiter(const std::function<int()>& wait) {
  std::atomic<pid_t> id{0};
  std::jthread waiter([&id, wait] {
    id = gettid();
    CHECK(wait() == 0);
  });
  test::wait_until([&] { return id != 0 && test::is_asleep(id); });
  return waiter;
}

}  // namespace

TEST_CASE("init makes of any memory what the initializer does") {
  const auto check = [](auto expected, auto init) {
    decltype(expected) object;
    std::memset(&object, 0xff, sizeof object);
    CHECK(init(&object) == 0);
    CHECK(std::memcmp(&object, &expected, sizeof object) == 0);
  };
  check(spinpark_mutex_t{}, spinpark_mutex_init);
  check(spinpark_rwlock_t{}, spinpark_rwlock_init);
  check(spinpark_cond_t{}, spinpark_cond_init);
  check(spinpark_sem_t{}, [](spinpark_sem_t* made) { return spinpark_sem_init(made, 0); });
  check(spinpark_sem_t SPINPARK_SEM_INITIALIZER(7),
        [](spinpark_sem_t* made) { return spinpark_sem_init(made, 7); });
}

TEST_CASE("a mutex reports that it is held, and refuses an unlock by anyone else") {
  spinpark_mutex_t mutex = SPINPARK_MUTEX_INITIALIZER;
  CHECK(spinpark_mutex_unlock(&mutex) == EPERM);
  const timespec past{};
  CHECK(spinpark_mutex_timedlock(&mutex, CLOCK_REALTIME, &past) == 0);
  CHECK(spinpark_mutex_destroy(&mutex) == EBUSY);
  std::thread([&] {
    CHECK(spinpark_mutex_trylock(&mutex) == EBUSY);
    CHECK(spinpark_mutex_unlock(&mutex) == EPERM);
    check_deadlines(std::bind_front(spinpark_mutex_timedlock, &mutex));
  }).join();
  std::jthread waiter = start_waiter([&] {
    const int result = spinpark_mutex_timedlock(&mutex, CLOCK_MONOTONIC, &far_future);
    return result + spinpark_mutex_unlock(&mutex);
  });
  CHECK(spinpark_mutex_unlock(&mutex) == 0);
  waiter.join();
  CHECK(spinpark_mutex_destroy(&mutex) == 0);
}

TEST_CASE("readers share a lock, and a writer has it alone") {
  spinpark_rwlock_t lock = SPINPARK_RWLOCK_INITIALIZER;
  CHECK(spinpark_rwlock_unlock(&lock) == EPERM);
  CHECK(spinpark_rwlock_rdlock(&lock) == 0);
  CHECK(spinpark_rwlock_destroy(&lock) == EBUSY);
  std::thread([&] {
    CHECK(spinpark_rwlock_trywrlock(&lock) == EBUSY);
    check_deadlines(std::bind_front(spinpark_rwlock_timedwrlock, &lock));
    CHECK(spinpark_rwlock_tryrdlock(&lock) == 0);
    CHECK(spinpark_rwlock_unlock(&lock) == 0);
  }).join();
  CHECK(spinpark_rwlock_unlock(&lock) == 0);

  CHECK(spinpark_rwlock_wrlock(&lock) == 0);
  std::thread([&] {
    CHECK(spinpark_rwlock_tryrdlock(&lock) == EBUSY);
    check_deadlines(std::bind_front(spinpark_rwlock_timedrdlock, &lock));
  }).join();
  CHECK(spinpark_rwlock_unlock(&lock) == 0);
  CHECK(spinpark_rwlock_destroy(&lock) == 0);
}

TEST_CASE("a condition wait ends holding the mutex, and needs it to begin") {
  spinpark_mutex_t mutex = SPINPARK_MUTEX_INITIALIZER;
  spinpark_cond_t condition = SPINPARK_COND_INITIALIZER;
  CHECK(spinpark_cond_wait(&condition, &mutex) == EPERM);
  spinpark_mutex_lock(&mutex);
  check_deadlines(std::bind_front(spinpark_cond_timedwait, &condition, &mutex));
  CHECK(spinpark_mutex_unlock(&mutex) == 0);
}

TEST_CASE("a condition can be freed right after a broadcast") {
  spinpark_mutex_t mutex = SPINPARK_MUTEX_INITIALIZER;
  auto condition = std::make_unique<spinpark_cond_t>();
  const auto wait = [&] {
    spinpark_mutex_lock(&mutex);
    while (condition) spinpark_cond_wait(condition.get(), &mutex);
    return spinpark_mutex_unlock(&mutex);
  };
  const std::jthread first = start_waiter(wait);
  const std::jthread next = start_waiter(wait);
  spinpark_mutex_lock(&mutex);
  CHECK(spinpark_cond_broadcast(condition.get()) == 0);
  CHECK(spinpark_cond_destroy(condition.get()) == 0);
  condition.reset();
  spinpark_mutex_unlock(&mutex);
}

TEST_CASE("a semaphore counts from zero to its maximum") {
  spinpark_sem_t semaphore = SPINPARK_SEM_INITIALIZER(SPINPARK_SEM_VALUE_MAX);
  int count = 0;
  CHECK(spinpark_sem_post(&semaphore) == EOVERFLOW);
  CHECK(spinpark_sem_init(&semaphore, SPINPARK_SEM_VALUE_MAX + 1U) == EINVAL);
  CHECK(spinpark_sem_trywait(&semaphore) == 0);
  CHECK(spinpark_sem_getvalue(&semaphore, &count) == 0);
  CHECK(count == SPINPARK_SEM_VALUE_MAX - 1);

  spinpark_sem_init(&semaphore, 0);
  CHECK(spinpark_sem_trywait(&semaphore) == EAGAIN);
  check_deadlines(std::bind_front(spinpark_sem_timedwait, &semaphore));
  std::jthread waiter = start_waiter([&] { return spinpark_sem_wait(&semaphore); });
  test::wait_until([&] { return spinpark_sem_destroy(&semaphore) == EBUSY; });
  CHECK(spinpark_sem_post(&semaphore) == 0);
  waiter.join();
  CHECK(spinpark_sem_trywait(&semaphore) == EAGAIN);
  CHECK(spinpark_sem_destroy(&semaphore) == 0);
}

TEST_CASE("each type excludes under contention, and keeps errno") {
  constexpr int threads = 6;
  constexpr int rounds = 5000;
  spinpark_mutex_t mutex{};
  spinpark_rwlock_t lock{};
  spinpark_sem_t permit = SPINPARK_SEM_INITIALIZER(1);
  int under_mutex = 0;
  int under_lock = 0;
  int under_permit = 0;
  std::atomic<int> faults{0};
  test::run_threads(threads, [&](int /*index*/) {
    errno = EDOM;
    for (int round = 0; round < rounds; ++round) {
      const auto add_one = [round](int& total) {
        const int seen = total;
        if (round % 256 == 0) std::this_thread::yield();
        total = seen + 1;
      };
      faults += spinpark_mutex_lock(&mutex);
      add_one(under_mutex);
      faults += spinpark_mutex_unlock(&mutex);
      faults += spinpark_rwlock_wrlock(&lock);
      add_one(under_lock);
      faults += spinpark_rwlock_unlock(&lock);
      faults += spinpark_rwlock_rdlock(&lock);
      faults += under_lock <= round ? 1 : 0;
      faults += spinpark_rwlock_unlock(&lock);
      faults += spinpark_sem_wait(&permit);
      add_one(under_permit);
      faults += spinpark_sem_post(&permit);
    }
    CHECK(errno == EDOM);
  });
  CHECK(faults == 0);
  for (const int total : {under_mutex, under_lock, under_permit}) CHECK(total == threads * rounds);
}
