// Scenarios that every reader-writer lock must pass. A `Lock` has std::shared_timed_mutex's
// members.
#pragma once

#include <doctest/doctest.h>
#include <pthread.h>
#include <sys/mman.h>

#include <array>
#include <atomic>
#include <chrono>
#include <cstring>
#include <functional>
#include <new>
#include <random>
#include <thread>
#include <vector>

#include "sleeper.hpp"

namespace test {

template <class Lock>
void read_once(Lock& lock) {
  lock.lock_shared();
  lock.unlock_shared();
}

template <class Lock>
void write_once(Lock& lock) {
  lock.lock();
  lock.unlock();
}

template <class Lock>
bool is_free(Lock& lock) {
  if (!lock.try_lock()) return false;
  lock.unlock();
  return true;
}

// Reads from three threads in turn, which makes the lock send its readers to slots. The preload's
// starts to count such turns once two reads have overlapped.
template <class Lock>
void open_reader_slots(Lock& lock) {
  lock.lock_shared();
  std::thread([&] { read_once(lock); }).join();
  lock.unlock_shared();
  std::atomic<int> turn{0};
  run_threads(3, [&](int index) {
    for (int own = index; own < 90; own += 3) {
      wait_until([&] { return turn == own; });
      read_once(lock);
      ++turn;
    }
  });
}

// A lock alone on a page.
template <class Lock>
class mapped_lock {
 public:
  mapped_lock()
      : page_(mmap(nullptr, sizeof(Lock), PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1,
                   0)),
        lock_(new (page_) Lock) {}

  Lock& operator*() const { return *lock_; }
  void protect(int access) const { REQUIRE(mprotect(page_, sizeof(Lock), access) == 0); }
  void unmap() const { munmap(page_, sizeof(Lock)); }

 private:
  void* page_;
  Lock* lock_;
};

// Writers keep two plain counters equal. Bursts without writes let the slots open between them.
template <class Lock>
void check_mixed_use(Lock& lock) {
  using std::chrono::microseconds;
  long first = 0;
  long second = 0;
  std::atomic<long> writes{0};
  std::atomic<long> torn_reads{0};
  run_threads(6, [&](int index) {
    std::minstd_rand random(static_cast<unsigned>(index) + 1);
    for (int step = 0; step < 200'000; ++step) {
      const auto form = random() % 3;
      const microseconds patience(random() % 100);
      if (random() % (step % 4'000 < 1'000 ? 4 : 300) == 0) {
        if (form == 0) lock.lock();
        if ((form == 1 && !lock.try_lock()) || (form == 2 && !lock.try_lock_for(patience)))
          continue;
        ++first;
        if (random() % 64 == 0) std::this_thread::yield();
        ++second;
        lock.unlock();
        ++writes;
        continue;
      }
      if (form == 0) lock.lock_shared();
      if (form == 1 && !lock.try_lock_shared()) continue;
      if (form == 2 && !lock.try_lock_shared_for(patience)) continue;
      const long seen = first;
      if (random() % 2'048 == 0) std::this_thread::yield();
      if (seen != second) ++torn_reads;
      lock.unlock_shared();
    }
  });
  CHECK(torn_reads == 0);
  CHECK(first == writes);
  CHECK(second == writes);
  CHECK(is_free(lock));
}

// Runs `body` on two threads whose stacks adjoin, which gives them different slots. Two stacks
// from libc's cache now and then share one, and the loser of a race for it writes to the lock.
inline void run_two_neighbours(std::function<void()> body) {
  constexpr std::size_t stack_size = std::size_t{4} << 20;  // A sanitizer needs much of this.
  auto* stacks = static_cast<char*>(
      mmap(nullptr, 2 * stack_size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0));
  REQUIRE(static_cast<void*>(stacks) != MAP_FAILED);
  const auto run = [](void* function) -> void* {
    (*static_cast<std::function<void()>*>(function))();
    return nullptr;
  };
  std::array<pthread_t, 2> threads{};
  for (std::size_t index = 0; index < threads.size(); ++index) {
    pthread_attr_t attributes;
    pthread_attr_init(&attributes);
    pthread_attr_setstack(&attributes, stacks + index * stack_size, stack_size);
    REQUIRE(pthread_create(&threads.at(index), &attributes, run, &body) == 0);
    pthread_attr_destroy(&attributes);
  }
  for (const pthread_t thread : threads) pthread_join(thread, nullptr);
  munmap(stacks, 2 * stack_size);
}

template <class Lock>
void check_readers_leave_the_lock_unwritten() {
  const mapped_lock<Lock> lock;
  open_reader_slots(*lock);
  lock.protect(PROT_READ);
  run_two_neighbours([&] {
    (*lock).lock_shared();
    for (int step = 0; step < 10'000; ++step) read_once(*lock);
    (*lock).unlock_shared();
  });
  lock.protect(PROT_READ | PROT_WRITE);
  CHECK(is_free(*lock));
  lock.unmap();
}

// More holds than one slot counts, each released by a thread that took none.
template <class Lock>
void check_release_by_another_thread(Lock& lock) {
  constexpr int holds = 300;
  for (const bool writer_waits : {false, true}) {
    open_reader_slots(lock);
    for (int hold = 0; hold < holds; ++hold) lock.lock_shared();
    const sleeper writer([&] {
      if (writer_waits) write_once(lock);
    });
    std::thread([&] {
      for (int hold = 1; hold < holds; ++hold) lock.unlock_shared();
      CHECK_FALSE(lock.try_lock());
      lock.unlock_shared();
    }).join();
  }
  CHECK(is_free(lock));
}

// Every hold is released by whichever thread comes next, while a writer keeps closing the slots.
template <class Lock>
void check_holds_passed_between_threads(Lock& lock) {
  std::atomic<int> loose_holds{0};
  std::atomic<int> holders{0};
  std::atomic<int> readers_left{4};
  std::atomic<int> overlaps{0};
  const std::jthread writer([&] {
    while (readers_left != 0) {
      lock.lock();
      if (holders != 0) ++overlaps;
      lock.unlock();
      std::this_thread::sleep_for(std::chrono::microseconds(20));
    }
  });
  run_threads(readers_left, [&](int /*index*/) {
    const auto release = [&](int holds) {
      for (holders -= holds; holds > 0; --holds) lock.unlock_shared();
    };
    for (int step = 0; step < 100'000; ++step) {
      const bool taken = lock.try_lock_shared();
      if (taken) ++holders;
      release(loose_holds.exchange(taken && step % 8 != 0 ? 1 : 0) + (taken && step % 8 == 0));
    }
    release(loose_holds.exchange(0));
    --readers_left;
  });
  CHECK(overlaps == 0);
}

template <class Lock>
void check_next_owner_may_unmap() {
  for (int round = 0; round < 200; ++round) {
    const mapped_lock<Lock> lock;
    const bool writes = round % 2 == 0;
    if (round % 20 == 1 || round % 20 == 3) open_reader_slots(*lock);
    writes ? (*lock).lock() : (*lock).lock_shared();
    std::atomic<pid_t> next_id{0};
    const std::jthread next_owner([&] {
      next_id = gettid();
      write_once(*lock);
      lock.unmap();
    });
    while (next_id == 0) std::this_thread::yield();
    if (round % 4 < 2) wait_until([&] { return is_asleep(next_id); });
    writes ? (*lock).unlock() : (*lock).unlock_shared();
  }
}

template <class Lock>
void check_copies_and_reused_addresses() {
  const mapped_lock<Lock> original;
  const mapped_lock<Lock> copy;
  open_reader_slots(*original);
  std::memcpy(static_cast<void*>(&*copy), static_cast<void*>(&*original), sizeof(Lock));
  (*original).lock_shared();
  CHECK(is_free(*copy));
  CHECK_FALSE(is_free(*original));

  // The hold above stays in the table, and must not count against the new lock.
  (*original).~Lock();
  new (&*original) Lock;
  for (int epoch = 0; epoch < 9; ++epoch) {
    open_reader_slots(*original);
    CHECK(is_free(*original));
  }
  original.unmap();
  copy.unmap();
}

template <class Lock>
void check_writer_timeout_frees_readers(Lock& lock) {
  for (int round = 0; round < 100; ++round) {
    lock.lock_shared();
    const auto end = std::chrono::steady_clock::now() + std::chrono::milliseconds(2);
    sleeper writer([&] {
      if (lock.try_lock_until(end)) lock.unlock();
    });
    sleeper reader([&] { read_once(lock); });
    if (round % 4 == 0) {
      reader.join();  // With the lock still held, only the timeout can let it in.
    } else {
      std::this_thread::sleep_until(end + std::chrono::microseconds(2 * round - 100));
    }
    lock.unlock_shared();
  }
  CHECK(is_free(lock));
}

// The holder re-takes the lock at once, so it is hardly ever free.
template <class Lock>
void check_visitor_gets_in(Lock& lock, bool holder_writes, bool visitor_writes) {
  std::atomic<int> holds{0};
  const std::jthread holder([&](const std::stop_token& stop) {
    while (!stop.stop_requested()) {
      holder_writes ? lock.lock() : lock.lock_shared();
      ++holds;
      std::this_thread::sleep_for(std::chrono::microseconds(300));
      holder_writes ? lock.unlock() : lock.unlock_shared();
    }
  });
  for (int visit = 0; visit < 20; ++visit) {
    const int before = holds;
    wait_until([&] { return holds != before; });
    visitor_writes ? write_once(lock) : read_once(lock);
  }
}

}  // namespace test
