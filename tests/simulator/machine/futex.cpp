// Futexes as Linux has them: hashed buckets of sleepers, each with a count and a spin lock, whose
// cache lines move like any other.
#include <algorithm>
#include <array>
#include <bit>
#include <cstring>

#include "queued_spin_lock.hpp"
#include "world.hpp"

namespace simulator {
namespace {

constexpr double timer_slack = 50'000;

struct alignas(128) bucket {
  atomic<int> waiters;  // Lets a wake that has nobody to wake skip the lock.
  queued_spin_lock guard;
  std::vector<thread*> sleepers;
};

// The process's table has the size that Linux 6.16 gives it.
bucket& bucket_of(const void* word, futex_table table) {
  static std::vector<bucket> own_table(
      std::bit_ceil(std::max<std::size_t>(4 * the_world.cpus.size(), 16)));
  static std::array<bucket, 4096> system_table;
  const std::size_t key = line_number(word) * 64 + reinterpret_cast<std::uintptr_t>(word) % 64;
  const std::size_t hash = key * 0x9e3779b97f4a7c15 >> 40;
  return table == futex_table::process ? own_table[hash % own_table.size()]
                                       : system_table[hash % system_table.size()];
}

// No thread is preempted in here. Half of the call's cost is on the way in, and half on the way
// out.
class futex_call {
 public:
  explicit futex_call(futex_table table) {
    ++the_world.counts.futex_calls;
    self().is_in_kernel = true;
    self().polls = 0;
    self().head_start = 0;
    self().time += the_world.machine.system_call / 2;
    if (table == futex_table::system) self().time += kernel_chore;
  }
  futex_call(const futex_call&) = delete;
  futex_call& operator=(const futex_call&) = delete;
  ~futex_call() {
    self().time += the_world.machine.system_call / 2;
    self().is_in_kernel = false;
  }
};

bool holds(const void* word, std::uint32_t expected) {
  access(word, use::read);
  return std::memcmp(word, &expected, sizeof expected) == 0;
}

// Call holding the bucket's lock. Each entry that the search passes is on its sleeper's stack.
std::vector<thread*> take_sleepers(bucket& from, const void* word, int count) {
  std::vector<thread*> taken;
  auto entry = from.sleepers.begin();
  while (entry != from.sleepers.end() && std::ssize(taken) < count) {
    self().time += transfer_time(*self().cpu, (*entry)->cpu->own_core);
    if ((*entry)->futex == word) {
      taken.push_back(*entry);
      entry = from.sleepers.erase(entry);
    } else {
      ++entry;
    }
  }
  return taken;
}

// For a sleeper whose timer has fired. Returns false if a wake took it first.
bool leave_bucket(futex_table table) {
  thread& own = self();
  while (const void* word = own.futex) {
    bucket& home = bucket_of(word, table);
    home.guard.lock();
    const bool is_listed = own.futex == word;  // It may have been moved meanwhile.
    if (is_listed) {
      std::erase(home.sleepers, &own);
      own.futex = nullptr;
      home.waiters.fetch_sub(1);
    }
    home.guard.unlock();
    if (is_listed) return true;
  }
  return false;
}

}  // namespace

sleep_end futex_wait(const void* word, std::uint32_t expected, double until, futex_table table) {
  const futex_call call(table);
  thread& own = self();
  bucket& home = bucket_of(word, table);
  home.waiters.fetch_add(1);
  home.guard.lock();
  if (!holds(word, expected)) {
    home.guard.unlock();
    home.waiters.fetch_sub(1);
    return sleep_end::disturbed;
  }
  own.futex = word;
  home.sleepers.push_back(&own);
  home.guard.unlock();
  if (until != never) own.time += kernel_chore;
  wait_until(own.time);
  if (own.futex != nullptr && until > own.time) {
    ++the_world.counts.sleeps;
    sleep_until(until + timer_slack);
    if (own.is_asleep) make_runnable(own);
  }
  return leave_bucket(table) ? sleep_end::timed_out : sleep_end::woken;
}

int futex_wake(const void* word, int count, futex_table table) {
  const futex_call call(table);
  bucket& home = bucket_of(word, table);
  if (home.waiters.load() == 0) return 0;
  home.guard.lock();
  const std::vector<thread*> woken = take_sleepers(home, word, count);
  for (thread* sleeper : woken) sleeper->futex = nullptr;
  if (!woken.empty()) home.waiters.fetch_sub(static_cast<int>(woken.size()));
  home.guard.unlock();
  for (thread* sleeper : woken) {
    if (sleeper->is_asleep) wait_until(self().time + the_world.machine.wake);
    // Its timer may have woken it meanwhile, and it may even sleep again.
    if (sleeper->is_asleep && sleeper->futex == nullptr) make_runnable(*sleeper);
  }
  return static_cast<int>(woken.size());
}

int futex_requeue(const void* from, std::uint32_t expected, const void* to, int count) {
  const futex_call call(futex_table::process);
  bucket& source = bucket_of(from, futex_table::process);
  bucket& target = bucket_of(to, futex_table::process);
  const auto [first, second] = std::minmax({&source, &target});
  target.waiters.fetch_add(1);
  first->guard.lock();
  if (second != first) second->guard.lock();
  const std::vector<thread*> moved = take_sleepers(source, from, holds(from, expected) ? count : 0);
  for (thread* sleeper : moved) {
    sleeper->futex = to;
    target.sleepers.push_back(sleeper);
  }
  const auto moved_count = static_cast<int>(moved.size());
  source.waiters.fetch_sub(moved_count);
  target.waiters.fetch_add(moved_count - 1);
  first->guard.unlock();
  if (second != first) second->guard.unlock();
  return moved_count;
}

}  // namespace simulator
