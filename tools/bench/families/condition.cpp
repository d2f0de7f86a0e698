// Condition variables, each notified with its mutex held.
#include <array>

#include "machine.hpp"
#include "mutex_contestants.hpp"

namespace bench {
namespace {

// In each of these, the first thread to stop sets `closed` and releases those that wait for it.
template <class Mutex, class... Conditions>
void close_and_notify(Mutex& mutex, bool& closed, Conditions&... conditions) {
  const std::lock_guard held(mutex);
  closed = true;
  (conditions.notify_all(), ...);
}

template <class Locks>
struct alignas(isolated) bounded_queue {
  static constexpr std::size_t capacity = 16;

  typename Locks::mutex mutex;
  typename Locks::condition not_full;
  typename Locks::condition not_empty;
  std::uint64_t pushed = 0;
  std::uint64_t popped = 0;
  std::uint64_t popped_in_order = 0;
  bool closed = false;
  std::array<std::uint64_t, capacity> items{};

  bool push(worker& self) {
    const std::int64_t began = self.begin_wait();
    std::unique_lock held(mutex);
    while (pushed - popped == capacity && !closed) not_full.wait(held);
    self.end_wait(began);
    if (closed) return false;
    items[pushed % capacity] = pushed;
    ++pushed;
    not_empty.notify_one();
    return true;
  }

  bool pop(worker& self) {
    const std::int64_t began = self.begin_wait();
    std::unique_lock held(mutex);
    while (pushed == popped && !closed) not_empty.wait(held);
    self.end_wait(began);
    if (closed) return false;
    if (items[popped % capacity] == popped) ++popped_in_order;
    ++popped;
    not_full.notify_one();
    return true;
  }

  void close() { close_and_notify(mutex, closed, not_full, not_empty); }
};

template <class Locks>
void produce_and_consume(Locks /*locks*/, trial& current, int pairs) {
  bounded_queue<Locks> queue;
  const auto consumer = [&](worker& self) {
    while (self.running() && queue.pop(self)) self.count_operation();
    queue.close();
  };
  const auto producer = [&](worker& self) {
    while (self.running() && queue.push(self)) self.count_operation();
    queue.close();
  };
  const std::vector<std::uint64_t> operations = current.run({{pairs, consumer}, {pairs, producer}});
  check_counter(queue.popped_in_order, operations[0]);
  check_counter(queue.pushed, operations[1]);
}

template <class Locks>
void ping_pong(Locks /*locks*/, trial& current) {
  struct alignas(isolated) {
    typename Locks::mutex mutex;
    typename Locks::condition turn_changed;
    std::uint64_t turns = 0;
    bool closed = false;
  } shared;
  const auto player = [&](worker& self) {
    const auto side = static_cast<std::uint64_t>(self.index());
    while (self.running()) {
      const std::int64_t began = self.begin_wait();
      std::unique_lock held(shared.mutex);
      while (shared.turns % 2 != side && !shared.closed) shared.turn_changed.wait(held);
      self.end_wait(began);
      if (shared.closed) break;
      ++shared.turns;
      shared.turn_changed.notify_one();
      self.count_operation();
    }
    close_and_notify(shared.mutex, shared.closed, shared.turn_changed);
  };
  const std::uint64_t turns = current.run({{.threads = 2, .loop = player, .lockstep = true}})[0];
  check_counter(shared.turns, turns);
}

template <class Locks>
void broadcast_rounds(Locks /*locks*/, trial& current, int threads) {
  struct alignas(isolated) {
    typename Locks::mutex mutex;
    typename Locks::condition round_ended;
    std::uint64_t round = 0;
    int arrived = 0;
    bool closed = false;
  } shared;
  const auto member = [&](worker& self) {
    while (self.running()) {
      const std::int64_t began = self.begin_wait();
      std::unique_lock held(shared.mutex);
      const std::uint64_t round = shared.round;
      if (++shared.arrived == threads) {
        shared.arrived = 0;
        ++shared.round;
        shared.round_ended.notify_all();
      }
      while (shared.round == round && !shared.closed) shared.round_ended.wait(held);
      self.end_wait(began);
      if (shared.round == round) break;
      self.count_operation();
    }
    close_and_notify(shared.mutex, shared.closed, shared.round_ended);
  };
  const std::uint64_t passes =
      current.run({{.threads = threads, .loop = member, .lockstep = true}})[0];
  check_counter(shared.round * static_cast<std::uint64_t>(threads), passes);
}

std::vector<workload> condition_workloads() {
  const int pairs = scaled_threads(4);
  const int members = scaled_threads(32);
  const std::string each = std::to_string(pairs);
  return {
      mutex_workload(
          "queue", "bounded queue, " + each + " producers and " + each + " consumers", {1.8, 2.2},
          [=](auto locks, trial& current) { produce_and_consume(locks, current, pairs); }),
      mutex_workload("ping-pong", "condition ping-pong, 2 threads", {20, 40},
                     [](auto locks, trial& current) { ping_pong(locks, current); }),
      mutex_workload(
          "broadcast", "broadcast rounds, " + std::to_string(members) + " threads", {2.5, 5},
          [=](auto locks, trial& current) { broadcast_rounds(locks, current, members); })};
}

const family condition_family(20, condition_workloads);

}  // namespace
}  // namespace bench
