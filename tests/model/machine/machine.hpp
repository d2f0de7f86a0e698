// The simulated machine, as the engine (through seam/) and the scenarios see it.
#pragma once

#include <atomic>
#include <cstddef>
#include <cstdint>
#include <limits>
#include <span>

namespace model {

using nanoseconds = std::int64_t;
inline constexpr nanoseconds never = std::numeric_limits<nanoseconds>::max();

// The caller's line, for the trace of a failure.
struct site {
  constexpr explicit site(const char* caller_file = __builtin_FILE(),
                          int caller_line = __builtin_LINE())
      : file(caller_file), line(caller_line) {}
  const char* file;
  int line;
};

// A borrowed callable.
template <class Result>
class callback {
 public:
  callback() = default;
  template <class Callable>
  callback(const Callable& callable)
      : callable_(&callable), call_([](const void* target) -> Result {
          return (*static_cast<const Callable*>(target))();
        }) {}

  Result operator()() const { return call_(callable_); }
  explicit operator bool() const { return call_ != nullptr; }

 private:
  const void* callable_ = nullptr;
  Result (*call_)(const void*) = nullptr;
};

// ---- Memory. An object holds its latest value; its history is kept aside, by address.

struct object {
  const void* address;
  std::size_t size;
};

enum class change { exchange, add, set_bits, keep_bits, flip_bits };

void construct(object atomic);
std::uint64_t load(object atomic, std::memory_order order, site where);
void store(object atomic, std::uint64_t value, std::memory_order order, site where);
std::uint64_t modify(object atomic, change how, std::uint64_t operand, std::memory_order order,
                     site where);
bool compare_exchange(object atomic, std::uint64_t& expected, std::uint64_t desired, bool is_weak,
                      std::memory_order success, std::memory_order failure, site where);

// Fails if the access races with another to the same plain variable.
void access_plain(const void* variable, bool writes, site where);

// Frees the memory. Every earlier access must happen before this, and none may follow.
void retire(object memory, site where = site());

// Read-modify-writes do not count as stores here.
bool latest_store_happened_before(object atomic);

void* map_memory(std::size_t bytes);
void refuse_to_map_memory();

// Calls `watcher` before each store or exchange on mapped memory, until the execution ends.
void watch_mapped_memory(void (*watcher)(const void* address, std::uint64_t value));

// ---- The kernel

enum class sleep_end { woken, disturbed, timed_out };

// A word has two more sets of sleepers: a stand-in fiber scheduler's, and the system-wide table's.
enum class sleepers { threads, fibers, crowd };

sleep_end futex_wait(const void* word, std::uint32_t expected, nanoseconds until, sleepers kind,
                     site where);
int futex_wake(const void* word, int count, sleepers kind, site where);
bool futex_requeue(const void* from, std::uint32_t expected, const void* to, site where);

nanoseconds now();
void pause(site where);
void yield(site where);
int this_thread();

// ---- For scenarios

[[noreturn]] void fail(const char* what, site where = site());

inline void check(bool holds, const char* what, site where = site()) {
  if (!holds) fail(what, where);
}

// Runs the first body on this thread, number 0, and each other on a thread of its own.
void run_threads(std::span<const callback<void>> bodies);

template <class... Bodies>
void run(const Bodies&... bodies) {
  const callback<void> list[] = {bodies...};
  run_threads(list);
}

// The threads share the real thread's thread_local variables. This gives each its own value of one
// such pointer, null at first, until the execution ends.
void keep_for_each_thread(void* pointer_variable);

// A point at which another thread may run.
void step(site where = site());

// Blocks until the condition holds. It may load atomics, and the loads that end the wait count.
void wait_until(callback<bool> condition, site where = site());

// Evaluates the condition in no time, on the latest values, and synchronizes with nothing.
bool peek_at(callback<bool> condition);

// Every result is tried.
unsigned any_below(unsigned limit);

bool is_asleep(int thread);
bool is_stalled(int thread);
bool has_sleeper(const void* word);

// A time that may come at any later reading of the clock.
nanoseconds time_in(nanoseconds delay);

// From now on, all threads together may be idle for this long before it counts as a lost wake-up,
// and no timer further off can fire. An execution starts with 10 ms, less than any of the engine's
// safety nets needs.
void allow_idling(nanoseconds span);

// Lets this thread stop at one of its steps for which `may_stall` holds, until the rest have ended.
void allow_stall(callback<bool> may_stall);

}  // namespace model
