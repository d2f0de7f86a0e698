// A short routine that takes its threads through every slow path of each kind of lock.
#pragma once

#include <sched.h>

#include <atomic>
#include <cerrno>
#include <cstdlib>

#include "objects.hpp"

namespace test {

// It allocates nothing, and makes only the system calls that a lock path may make.
class workout {
 public:
  static constexpr int players = 4;

  workout() { pthread_spin_init(&spin_, PTHREAD_PROCESS_PRIVATE); }
  workout(const workout&) = delete;
  workout& operator=(const workout&) = delete;
  ~workout() = default;

  // Plays on the calling thread and three new ones.
  bool run() {
    std::array<pthread_t, players - 1> threads{};
    for (pthread_t& thread : threads) {
      const auto entry = [](void* self) -> void* {
        static_cast<workout*>(self)->play();
        return nullptr;
      };
      if (pthread_create(&thread, nullptr, entry, this) != 0) std::abort();
    }
    play();
    for (const pthread_t thread : threads) pthread_join(thread, nullptr);
    return succeeded();
  }

  // To be called by `players` threads at once.
  void play() {
    const int player = arrivals_++;
    errno = EDOM;
    for (int holder = 0; holder < players; ++holder) queue_behind(holder, player);
    for (int round = 0; round < rounds; ++round) {
      expect(pthread_mutex_lock(&mutex_), 0);
      const int before = count_;
      if (round % 100 == 0) sched_yield();
      count_ = before + 1;
      expect(pthread_mutex_unlock(&mutex_), 0);
    }
    time_out_on_condition();
    read_write_and_spin();
    expect(errno, EDOM);
  }

  [[nodiscard]] bool succeeded() const { return failures_ == 0 && count_ == players * rounds; }

 private:
  static constexpr int rounds = 500;

  void expect(int result, int wanted) {
    if (result != wanted) ++failures_;
  }

  static void pause(std::chrono::nanoseconds length) {
    const int kept = errno;
    nap(length);
    errno = kept;
  }

  void meet() {
    expect(pthread_mutex_lock(&mutex_), 0);
    const int everyone = (meetings_ / players + 1) * players;
    if (++meetings_ == everyone) expect(pthread_cond_broadcast(&condition_), 0);
    while (meetings_ < everyone) expect(pthread_cond_wait(&condition_, &mutex_), 0);
    expect(pthread_mutex_unlock(&mutex_), 0);
  }

  void queue_behind(int holder, int player) {
    if (player == holder) expect(pthread_mutex_lock(&held_), 0);
    meet();
    if (player != holder) {
      const timespec deadline = after(500us);
      expect(pthread_mutex_timedlock(&held_, &deadline), ETIMEDOUT);
    }
    meet();
    if (player == holder) {
      pause(holder == 0 ? 35ms : 1ms);  // Once for long enough that the waiters look for a stall.
    } else {
      expect(pthread_mutex_lock(&held_), 0);
    }
    expect(pthread_mutex_unlock(&held_), 0);
    meet();
  }

  void time_out_on_condition() {
    const timespec deadline = after(1ms);
    expect(pthread_mutex_lock(&mutex_), 0);
    expect(pthread_cond_signal(&condition_), 0);
    int result = 0;
    while (result == 0) result = pthread_cond_timedwait(&condition_, &mutex_, &deadline);
    expect(result, ETIMEDOUT);
    expect(pthread_mutex_unlock(&mutex_), 0);
  }

  void read_write_and_spin() {
    for (int round = 0; round < rounds; ++round) {
      const bool writes = round % 100 == 0;
      expect(writes ? pthread_rwlock_wrlock(&rwlock_) : pthread_rwlock_rdlock(&rwlock_), 0);
      const int before = writes_;
      expect(pthread_spin_lock(&spin_), 0);
      if (round % 50 == 0) pause(300us);
      expect(pthread_spin_unlock(&spin_), 0);
      expect(writes_, before);
      if (writes) ++writes_;
      expect(pthread_rwlock_unlock(&rwlock_), 0);
    }
  }

  pthread_rwlock_t rwlock_ = PTHREAD_RWLOCK_INITIALIZER;
  pthread_spinlock_t spin_{};
  int writes_ = 0;
  pthread_mutex_t held_ = PTHREAD_ERRORCHECK_MUTEX_INITIALIZER_NP;
  pthread_mutex_t mutex_ = PTHREAD_MUTEX_INITIALIZER;
  pthread_cond_t condition_ = PTHREAD_COND_INITIALIZER;
  int count_ = 0;
  int meetings_ = 0;
  std::atomic<int> arrivals_{0};
  std::atomic<int> failures_{0};
};

// Whether objects that the preload passes on to glibc work.
inline bool use_forwarded_objects() {
  pthread_mutex_t mutex;
  pthread_cond_t condition;
  const timespec deadline = after(100us);
  return initialize(mutex, robust) == 0 &&
         initialize(condition, CLOCK_REALTIME, PTHREAD_PROCESS_SHARED) == 0 &&
         pthread_mutex_lock(&mutex) == 0 &&
         pthread_cond_timedwait(&condition, &mutex, &deadline) == ETIMEDOUT &&
         pthread_mutex_unlock(&mutex) == 0 && pthread_cond_destroy(&condition) == 0 &&
         pthread_mutex_destroy(&mutex) == 0;
}

}  // namespace test
