// What the machine takes from Relacy: cooperative threads, the C++ memory model and the race
// detector. Relacy's headers redefine much of the language, so only relacy.cpp includes them.
#pragma once

#include <atomic>
#include <cstddef>

namespace rl {
struct atomic_data;
struct var_data;
}  // namespace rl

namespace model::relacy {

// Relacy's clocks have a size fixed at compile time, and every operation walks them.
inline constexpr int few_threads = 6;

// Makes every decision, in place of Relacy's schedulers, which bound only preemptions.
class host {
 public:
  virtual void run_thread(int thread) = 0;  // An execution starts on thread 0.
  virtual int thread_after_exit() = 0;      // Negative once every thread has run.
  virtual bool reads_older_value() = 0;     // Asked when the memory model allows it.
  virtual bool has_next_execution() = 0;

 protected:
  ~host() = default;
};

void simulate(host& decider);
void switch_to(int thread);

// An atomic remembers its last three stores. Each operation returns the one that it read or made.
// Atomics and variables last until the execution ends.
inline constexpr std::size_t stores_kept = 3;
inline constexpr unsigned initial_store = 1;
rl::atomic_data* new_atomic();
unsigned load(rl::atomic_data* atomic, std::memory_order order);
unsigned load_latest(rl::atomic_data* atomic, std::memory_order order);
unsigned store(rl::atomic_data* atomic, std::memory_order order);
unsigned modify(rl::atomic_data* atomic, std::memory_order order);

rl::var_data* new_variable();
bool access_is_race_free(rl::var_data* variable, bool writes);

// Happens-before, from the running thread's side.
std::size_t new_timestamp();
bool has_seen(int thread, std::size_t timestamp);
void send_clock(int to_thread);
void receive_clocks(int own_thread);

}  // namespace model::relacy
