// What scenarios share: protected data, time, and checks on the pool of wait nodes.
#pragma once

#include <array>
#include <chrono>
#include <cstdint>
#include <limits>
#include <memory>
#include <new>

#include <spinpark/detail/node_pool.hpp>
#include <spinpark/detail/process.hpp>
#include <spinpark/detail/spinning.hpp>
#include <spinpark/detail/waiter.hpp>

#include "scenario.hpp"

namespace model {

namespace engine = spinpark::detail;
using engine::atomic;
using engine::millisecond;

// For how long one stalled waiter may hold up the others.
inline constexpr nanoseconds promised_delay = 100 * millisecond;

// A variable that is not atomic. Any race on it fails the scenario.
template <class T>
class plain {
 public:
  plain(T value = T()) : value_(value) {}

  [[nodiscard]] T get(site where = site()) const {
    access_plain(this, /*writes=*/false, where);
    return value_;
  }

  // For ordering a scenario's threads. It takes no part in race detection.
  [[nodiscard]] T peek() const { return value_; }

  void set(T value, site where = site()) {
    access_plain(this, /*writes=*/true, where);
    value_ = value;
  }

 private:
  T value_;
};

// Critical sections. Others may run in the middle of one, and any overlap is caught.
class protected_data {
 public:
  // Returns the number of writes before this one.
  int write(site where = site()) {
    const int before = halves_.get(where);
    check(before % 2 == 0, "exclusion is broken", where);
    halves_.set(before + 1, where);
    step(where);
    halves_.set(before + 2, where);
    return before / 2;
  }

  int read(site where = site()) const {
    const int before = halves_.get(where);
    step(where);
    check(before % 2 == 0 && halves_.get(where) == before, "exclusion is broken", where);
    return before / 2;
  }

 private:
  plain<int> halves_;
};

template <class Lock>
int write_under(Lock& lock, protected_data& data, site where = site()) {
  lock.lock();
  const int turn = data.write(where);
  lock.unlock();
  return turn;
}

// An object that a scenario destroys while other threads still run.
template <class T>
class freeable {
 public:
  template <class... Arguments>
  explicit freeable(Arguments... arguments) : object_(new (bytes_.data()) T(arguments...)) {}

  T& operator*() const { return *object_; }
  T* operator->() const { return object_; }

  void free(site where = site()) {
    std::destroy_at(object_);
    retire({bytes_.data(), bytes_.size()}, where);
    bytes_.fill(std::byte{0xdd});  // For members that are not atomic.
  }

 private:
  alignas(T) std::array<std::byte, sizeof(T)> bytes_{};
  T* object_;
};

// The last of them frees the lock as soon as it has unlocked it.
template <class Lock>
void free_after_three_users() {
  freeable<Lock> lock;
  plain<int> users = 3;
  const auto leave = [&] {
    lock->lock();
    users.set(users.get() - 1);
    const bool is_last = users.get() == 0;
    lock->unlock();
    if (is_last) lock.free();
  };
  run(leave, leave, leave);
}

struct model_clock {
  using duration = std::chrono::nanoseconds;
  using rep = duration::rep;
  using period = duration::period;
  using time_point = std::chrono::time_point<model_clock>;
  static constexpr bool is_steady = true;
  static time_point now() { return time_point(duration(model::now())); }
};

// A deadline that may pass at any moment, and does if all else is blocked.
inline model_clock::time_point soon(nanoseconds delay = millisecond) {
  return model_clock::time_point(model_clock::duration(time_in(delay)));
}

inline void sleep_for(nanoseconds span) {
  const engine::futex_word unchanging{0};
  const engine::deadline end = engine::deadline::after(span);
  while (!end.has_passed()) engine::futex_wait(unchanging, 0, end.time);
}

inline void wait_for(const atomic<bool>& flag, site where = site()) {
  wait_until([&] { return flag.load(); }, where);
}

// Blocks until each of these threads is asleep in the kernel.
template <class... Threads>
void wait_until_asleep(Threads... threads) {
  wait_until([&] { return (is_asleep(threads) && ...); });
}

// Or this thread would not spin on a new condition.
inline void expect_short_waits() {
  if (engine::may_spin()) engine::record_wait_for_new_event(/*was_short=*/true);
}

// A scenario's process. Declare it first, so that it checks for leaked nodes last.
class process {
 public:
  enum class spins { no, yes };
  enum class pool { mapped, unmapped };

  explicit process(spins spinning = spins::no, pool state = pool::mapped,
                   engine::node_pool& nodes = engine::process_nodes) {
    nodes_ = &nodes;
    engine::spinning_allowed = spinning == spins::yes;
    engine::usable_cpus = 64;  // So that waiters are woken early, and spin in the queue.
    engine::priority_of_thread = {};
    engine::is_confined = engine::sandbox_is_strict = false;
    engine::nodes_in_a_crowd = std::numeric_limits<std::size_t>::max();
    if (state == pool::unmapped) return;
    slab_ = static_cast<engine::wait_node*>(map_memory(0));  // Where the next mapping will be.
    first_node_for(1);
    if (handles_[0] == 0) peek_at([] { return choose_colliding_handles(); });
    engine::handle_of_thread = [](int thread) { return handles_[static_cast<size_t>(thread)]; };
    watch_mapped_memory(check_recycling);
  }

  // As under SPINPARK_POLICY=park.
  static void confine() { engine::is_confined = engine::sandbox_is_strict = true; }

  ~process() {
    const auto has_node_in_use = [] {
      bool found = false;
      nodes_->for_each_in_use([&](engine::wait_node& /*node*/) { found = true; });
      return found;
    };
    check(!peek_at(has_node_in_use), "a node was leaked");
  }

 private:
  static const engine::wait_node* first_node_for(std::uintptr_t handle) {
    engine::wait_node* node = nodes_->take(&handles_, handle);
    engine::node_pool::recycle(*node);
    return node;
  }

  // Every thread then tries the same node first, so a recycled node is reused at once.
  static bool choose_colliding_handles() {
    std::uintptr_t candidate = 0;
    for (std::uintptr_t& handle : handles_) {
      do {
        handle = candidate += 4096;
      } while (first_node_for(handle) != first_node_for(handles_[0]));
    }
    return true;
  }

  static void check_recycling(const void* address, std::uint64_t value) {
    const auto index = static_cast<std::size_t>(static_cast<const std::byte*>(address) -
                                                reinterpret_cast<const std::byte*>(slab_)) /
                       sizeof *slab_;
    if (index >= nodes_->capacity()) return;
    const engine::wait_node& node = slab_[index];
    if (address != &node.home) return;
    if (value != 0) {
      // Recycling advances the pulse.
      check(latest_store_happened_before({&node.pulse, sizeof node.pulse}),
            "a node was reused before its last use had ended");
      return;
    }
    check(node.home.load() != nullptr, "a node was recycled twice");
    check(!has_sleeper(&node.state), "a node was recycled while a waiter slept on it");
  }

  static inline engine::node_pool* nodes_ = nullptr;
  static inline engine::wait_node* slab_ = nullptr;
  static inline std::array<std::uintptr_t, 6> handles_{};
};

}  // namespace model
