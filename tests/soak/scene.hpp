// A scene is a few locks and a step that every actor repeats on them.
//
// A lost wake-up is usually repaired by the next release. So actors play in bursts of a few steps,
// after which all must finish with nobody left to help, and the idle locks are examined.
#pragma once

#include <atomic>
#include <chrono>
#include <cstddef>
#include <cstdint>
#include <deque>
#include <functional>
#include <memory>
#include <span>
#include <stop_token>
#include <vector>

#include "faults.hpp"
#include "random.hpp"

namespace soak {

// The soak's own atomics order nothing, so that ThreadSanitizer credits all order to the locks.
inline constexpr auto relaxed = std::memory_order_relaxed;

// Prints what is known of the round, and ends the process.
[[noreturn]] void fail(const char* what);

inline void require(bool holds, const char* otherwise) {
  if (!holds) fail(otherwise);
}

// Steps, and what a crowd must all do before its first can end one: starting, or coming to a
// meeting. The round hangs if this stands still.
inline std::atomic<std::uint64_t> progress{0};

// A thread or a fiber.
class actor : public random {
 public:
  actor(int position, std::deque<actor>& all, std::uint64_t seed)
      : random(seed), index(position), cast_(all) {}

  // Spends no time, or a little: computing, yielding or asleep.
  void dawdle();
  std::chrono::microseconds patience() {
    return std::chrono::microseconds(below(pick({1, 30, 300, int{longest_timed_wait.count()}})));
  }

  // Runs `attempt(delay)`, which may fail only once the delay is over.
  template <class Attempt>
  bool within_time(Attempt attempt) {
    const std::chrono::microseconds delay = patience();
    const auto start = std::chrono::steady_clock::now();
    if (attempt(delay)) return true;
    require(std::chrono::steady_clock::now() - start >= delay, "a timed wait ended early");
    return false;
  }

  // Runs `attempt(token)`, which may fail only once another actor has asked it to stop.
  template <class Attempt>
  bool unless_stopped(Attempt attempt) {
    is_stoppable_.store(true, relaxed);
    const bool succeeded = attempt(stop.get_token());
    is_stoppable_.store(false, relaxed);
    require(succeeded || stop.stop_requested(), "a wait stopped unasked");
    return succeeded;
  }

  // Stops some other actor's wait. Seeing it end shows that the request alone was enough.
  void stop_another(bool sees_it_end);

  // If the round has forks, sometimes runs `in_child` in one.
  void maybe_fork(const std::function<void()>& in_child);

  const int index;
  std::stop_source stop;
  bool cancels = false;
  int fork_rate = 0;
  int dawdle_rate = 0;
  void (*rest)(std::chrono::nanoseconds) = nap;
  std::function<void()> gather_waiters;  // If set, a lock's first writer calls it while inside.

 private:
  std::deque<actor>& cast_;
  std::atomic<bool> is_stoppable_{false};
};

struct scene_setting {
  int actors;
  int steps;  // Of each actor, in a burst.
  random choices;
};

class scene {
 public:
  scene() = default;
  scene(const scene&) = delete;
  scene& operator=(const scene&) = delete;
  virtual ~scene() = default;

  virtual void step(actor& self, int number) = 0;
  // After each burst: checks the scene's own invariants, and leaves it ready for the next.
  virtual void check_idle() = 0;

  // The bytes of the locks: printed on a failure, and searched for pointers to nodes when idle.
  std::vector<std::span<const std::byte>> locks;

 protected:
  template <class... Locks>
  void show(const Locks&... shown) {
    (locks.emplace_back(reinterpret_cast<const std::byte*>(&shown), sizeof shown), ...);
  }
};

// What a lock protects.
class witness {
 public:
  void write(actor& self) {
    require(inside_.fetch_add(writer, relaxed) == 0, "a writer is not alone");
    const std::uint64_t before = value_;
    if (before == 0 && self.gather_waiters) self.gather_waiters();
    self.dawdle();
    value_ = before + 1;
    writes_.fetch_add(1, relaxed);
    inside_.fetch_sub(writer, relaxed);
  }

  std::uint64_t read(actor& self) {
    require(inside_.fetch_add(1, relaxed) < writer, "a reader is beside a writer");
    self.dawdle();
    check();
    inside_.fetch_sub(1, relaxed);
    return value_;
  }

  void check() const { require(value_ == writes_.load(relaxed), "a write was lost"); }

 private:
  static constexpr int writer = 1 << 16;

  std::uint64_t value_ = 0;
  std::atomic<std::uint64_t> writes_{0};
  std::atomic<int> inside_{0};
};

namespace trait {
inline constexpr unsigned preloaded = 1;
inline constexpr unsigned fibers = 2;     // Its actors may be fibers.
inline constexpr unsigned spins = 4;      // Its waiters never sleep, so they must be few.
inline constexpr unsigned naps = 8;       // By design, a sleep on the lock's word may need a timer.
inline constexpr unsigned forks = 16;     // A fork child may go on using the lock.
inline constexpr unsigned in_glibc = 32;  // Partly ordered by code that no sanitizer sees.
}  // namespace trait

struct scene_type {
  const char* name;
  unsigned traits;
  std::unique_ptr<scene> (*make)(scene_setting&);
};

template <class Scene>
scene_type entry(const char* name, unsigned traits) {
  return {name, traits, [](scene_setting& setting) -> std::unique_ptr<scene> {
            return std::make_unique<Scene>(setting);
          }};
}

std::vector<scene_type> linked_scenes();
std::vector<scene_type> posix_scenes();
std::vector<scene_type> fiber_scenes();

}  // namespace soak
