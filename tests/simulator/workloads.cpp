// All but lockhammer's have the steps and the layout of the benchmark's (tools/bench/families).
#include "workloads.hpp"

#include <pthread.h>
#include <algorithm>
#include <array>
#include <cstdio>
#include <cstdlib>

namespace simulator {
namespace {

struct alignas(128) data_line {
  char contents;
};

// Zeroed, with the lock at the start of a line. Every field is charged for by its address.
struct alignas(128) guarded_data {
  union {
    pthread_rwlock_t rwlock;
    struct {
      pthread_mutex_t mutex;
      std::uint64_t count;
    } plain;
  };
  std::array<data_line, most_lines_written> lines;
  int writers;  // These two are the observer's.
  int readers;
};

std::array<guarded_data, most_locks> all_data;

guarded_data& data_of_thread(const point& load) {
  return all_data[static_cast<std::size_t>(this_thread() % load.locks)];
}

template <class T>
T read(const T& field) {
  access(&field, use::read);
  return field;
}

template <class T>
T& written(T& field) {
  access(&field, use::write);
  return field;
}

void begin_wait(tally& own) { own.waiting_since = elapsed(); }

void end_wait(tally& own) {
  own.worst_wait = std::max(own.worst_wait, elapsed() - std::exchange(own.waiting_since, never));
}

// The length varies a little, or the threads would fall into step.
void work_about(double span) { work(span * (0.9 + 0.2 * random_fraction())); }

void critical_section(const point& load, guarded_data& data, use how, const void* counter) {
  int& holders = how == use::read ? data.readers : data.writers;
  ++holders;
  if (load.lines == 0) access(counter, how);
  work(load.inside);
  for (int line = 0; line < load.lines; ++line) {
    access(&data.lines[static_cast<std::size_t>(line)], how);
  }
  if (data.writers > 1 || (data.writers == 1 && data.readers > 0)) {
    std::fputs("two threads hold the lock at once\n", stderr);
    std::abort();
  }
  --holders;
}

// The count of rounds is fixed, and no data is shared.
void lockhammer(const point& load, const lock_functions& locks, tally& own) {
  constexpr double empty_loop = 4;
  void* lock = &data_of_thread(load).plain.mutex;
  for (int round = 0; round < load.rounds; ++round) {
    begin_wait(own);
    access(lock, use::write);
    locks.lock(lock);
    end_wait(own);
    work(load.inside + empty_loop);
    locks.unlock(lock);
    work((load.outside + empty_loop) * (0.98 + 0.04 * random_fraction()));
    ++own.turns;
  }
}

void mutex_rounds(const point& load, const lock_functions& locks, tally& own) {
  guarded_data& data = data_of_thread(load);
  for (;; ++own.turns) {
    begin_wait(own);
    locks.lock(&data.plain.mutex);
    end_wait(own);
    critical_section(load, data, use::write, &data.plain.count);
    locks.unlock(&data.plain.mutex);
    work_about(load.outside);
  }
}

void reads_and_writes(const point& load, const lock_functions& locks, tally& own) {
  guarded_data& data = data_of_thread(load);
  for (;; ++own.turns) {
    const bool reads = random_fraction() < load.read_share;
    begin_wait(own);
    (reads ? locks.read_lock : locks.write_lock)(&data.rwlock);
    end_wait(own);
    critical_section(load, data, reads ? use::read : use::write, &data.rwlock + 1);
    (reads ? locks.read_unlock : locks.write_unlock)(&data.rwlock);
    work_about(load.outside);
  }
}

// Even threads produce, and odd ones consume.
void bounded_queue(const point& load, const lock_functions& locks, tally& own) {
  alignas(128) static struct {
    pthread_mutex_t mutex;
    pthread_cond_t not_full;
    pthread_cond_t not_empty;
    int length;
    std::array<std::size_t, 2> ends;
    std::array<std::uint64_t, most_capacity> items;
  } queue;
  const bool produces = this_thread() % 2 == 0;
  for (;; ++own.turns) {
    begin_wait(own);
    locks.lock(&queue.mutex);
    while (read(queue.length) == (produces ? load.capacity : 0)) {
      locks.wait(produces ? &queue.not_full : &queue.not_empty, &queue.mutex);
    }
    end_wait(own);
    work(load.inside);
    const std::size_t slot = queue.ends[produces]++ % static_cast<std::size_t>(load.capacity);
    access(&queue.items[slot], produces ? use::write : use::read);
    written(queue.length) += produces ? 1 : -1;
    locks.signal(produces ? &queue.not_empty : &queue.not_full);
    locks.unlock(&queue.mutex);
    work_about(load.outside);
  }
}

alignas(128) struct {
  pthread_mutex_t mutex;
  pthread_cond_t changed;
  int round;
  int arrived;
} meeting;

void ping_pong(const point& load, const lock_functions& locks, tally& own) {
  for (;; ++own.turns) {
    begin_wait(own);
    locks.lock(&meeting.mutex);
    while (read(meeting.round) % 2 != this_thread()) locks.wait(&meeting.changed, &meeting.mutex);
    end_wait(own);
    work(load.inside);
    ++written(meeting.round);
    locks.signal(&meeting.changed);
    locks.unlock(&meeting.mutex);
    work_about(load.outside);
  }
}

// All the threads meet, and the last to arrive wakes the rest.
void broadcast_rounds(const point& load, const lock_functions& locks, tally& own) {
  for (;; ++own.turns) {
    begin_wait(own);
    locks.lock(&meeting.mutex);
    const int round = read(meeting.round);
    work(load.inside);
    if (++written(meeting.arrived) == load.threads) {
      meeting.arrived = 0;
      ++meeting.round;
      locks.broadcast(&meeting.changed);
    }
    while (read(meeting.round) == round) locks.wait(&meeting.changed, &meeting.mutex);
    end_wait(own);
    locks.unlock(&meeting.mutex);
    work_about(load.outside);
  }
}

}  // namespace

int turns_in_an_operation(const point& load) {
  if (load.workload == "broadcast") return load.threads;
  return load.workload == "queue" || load.workload == "ping-pong" ? 2 : 1;
}

std::span<const workload> workloads() {
  static constexpr workload all[] = {{"mutex", mutex_rounds},
                                     {"lockhammer", lockhammer},
                                     {"reads", reads_and_writes, false, true},
                                     {"queue", bounded_queue, true},
                                     {"ping-pong", ping_pong, true},
                                     {"broadcast", broadcast_rounds, true}};
  return all;
}

}  // namespace simulator
