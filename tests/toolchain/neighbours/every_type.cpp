// A plugin that uses every type, and every kind of wait that takes no stop token.
#include <chrono>
#include <spinpark/spinpark.hpp>

using namespace std::chrono_literals;

namespace {

const auto past = std::chrono::system_clock::time_point();

template <class Mutex>
void use() {
  Mutex lock;
  { const std::lock_guard held(lock); }
  if (lock.try_lock()) lock.unlock();
  if constexpr (requires { lock.try_lock_for(0s); }) {
    if (lock.try_lock_for(0s)) lock.unlock();
    if (lock.try_lock_until(past)) lock.unlock();
  }
}

template <class... Mutexes>
void use_each() {
  (use<Mutexes>(), ...);
}

template <class Condition>
void use_condition() {
  spinpark::mutex lock;
  std::unique_lock held(lock);
  Condition changed;
  changed.wait(held, [] { return true; });
  changed.wait_for(held, 1us);
  changed.wait_for(held, 1us, [] { return false; });
  changed.notify_one();
  changed.notify_all();
}

bool use_the_rest() {
  using namespace spinpark;
  shared_timed_mutex table;
  table.lock_shared();
  table.unlock_shared();
  if (table.try_lock_shared_for(0s)) table.unlock_shared();
  upgrade_guard(table).upgrade();

  guarded<int> value;
  set_name(value, "value");
  counting_semaphore<> permits(1);
  permits.acquire();
  permits.release();
  latch opened(1);
  opened.arrive_and_wait();
  barrier(1).arrive_and_wait();
  return permits.try_acquire_for(0s) && opened.wait_for(0s) &&
         value.lock_when_for([](int) { return true; }, 0s);
}

}  // namespace

extern "C" bool use_every_type() {
  using namespace spinpark;
  use_each<mutex, timed_mutex, fair_mutex, recursive_mutex, recursive_timed_mutex, shared_mutex,
           shared_timed_mutex, monitor, tas_lock, ttas_lock, backoff_lock, ticket_lock,
           array_lock<>, clh_lock, mcs_lock, clh_timeout_lock, composite_lock>();
  use_condition<condition_variable>();
  use_condition<condition_variable_any>();
  return use_the_rest();
}
