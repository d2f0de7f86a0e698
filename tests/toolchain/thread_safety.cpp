// For Clang's -Wthread-safety -Werror, which must give the errors named here and no others.
#include <spinpark/spinpark.hpp>

using namespace std::chrono_literals;

template <class Mutex>
concept is_timed = requires(Mutex& mutex) {
  mutex.try_lock_for(1s);
};
template <class Mutex>
concept is_stoppable = requires(Mutex& mutex) {
  mutex.lock(std::stop_token());
};

template <class Mutex>
struct account {
  Mutex mutex;
  int balance SPINPARK_GUARDED_BY(mutex) = 0;

  void deposit() SPINPARK_REQUIRES(mutex) { ++balance; }

  void use_correctly() {
    mutex.lock();
    deposit();
    mutex.unlock();
    if (mutex.try_lock()) {
      ++balance;
      mutex.unlock();
    }
    {
      const spinpark::exclusive_guard<Mutex> held(mutex);
      ++balance;
    }
    mutex.lock();
    const spinpark::exclusive_guard<Mutex> adopted(mutex, std::adopt_lock);
    ++balance;
  }

  void use_limited_forms(const std::stop_token& stop) {
    if constexpr (is_timed<Mutex>) {
      if (!mutex.try_lock_for(1s)) return;
      ++balance;
      mutex.unlock();
      if (!mutex.try_lock_until(std::chrono::system_clock::now())) return;
      ++balance;
      mutex.unlock();
    }
    if constexpr (is_stoppable<Mutex>) {
      if (!mutex.lock(stop)) return;
      ++balance;
      mutex.unlock();
    }
  }

  // The standard's guards are not annotated, but they must not be reported.
  void use_standard_guards() {
    { const std::lock_guard held(mutex); }
    std::unique_lock held(mutex);
    held.unlock();
  }

  // Each error comes once for each of the 17 types below.
  void write_without_lock() { ++balance; }  // expected-error 17 {{requires holding}}
  void call_without_lock() { deposit(); }   // expected-error 17 {{requires holding}}
  void forget_unlock() { mutex.lock(); }    // expected-error 17 {{still held}}
  void unlock_free() { mutex.unlock(); }    // expected-error 17 {{was not held}}
  void ignore_failure() {
    if (mutex.try_lock()) {
      mutex.unlock();
    } else {
      ++balance;  // expected-error 17 {{requires holding}}
    }
  }
};

template struct account<spinpark::mutex>;
template struct account<spinpark::timed_mutex>;
template struct account<spinpark::fair_mutex>;
template struct account<spinpark::recursive_mutex>;
template struct account<spinpark::recursive_timed_mutex>;
template struct account<spinpark::shared_mutex>;
template struct account<spinpark::shared_timed_mutex>;
template struct account<spinpark::monitor>;
template struct account<spinpark::tas_lock>;
template struct account<spinpark::ttas_lock>;
template struct account<spinpark::backoff_lock>;
template struct account<spinpark::ticket_lock>;
template struct account<spinpark::array_lock<>>;
template struct account<spinpark::clh_lock>;
template struct account<spinpark::mcs_lock>;
template struct account<spinpark::clh_timeout_lock>;
template struct account<spinpark::composite_lock>;

struct table {
  spinpark::shared_timed_mutex mutex;
  int rows SPINPARK_GUARDED_BY(mutex) = 0;

  int read() {
    const spinpark::shared_guard held(mutex);
    return rows;
  }

  int read_soon() {
    if (!mutex.try_lock_shared_for(1s)) return 0;
    const int seen = rows;
    mutex.unlock_shared();
    return seen;
  }

  void convert() {
    mutex.lock_upgrade();
    const int seen = rows;
    mutex.unlock_upgrade_and_lock();
    rows = seen + 1;
    mutex.unlock_and_lock_shared();
    mutex.unlock_shared();
  }

  void convert_with_guard() {
    spinpark::upgrade_guard held(mutex);
    const int seen = rows;
    held.upgrade();
    rows = seen + 1;
    held.downgrade();
  }

  void write_as_reader() {
    const spinpark::shared_guard held(mutex);
    ++rows;  // expected-error {{exclusively}}
  }

  void write_before_upgrade() {
    const spinpark::upgrade_guard held(mutex);
    ++rows;  // expected-error {{exclusively}}
  }

  void unlock_in_wrong_mode() {
    mutex.lock_shared();
    mutex.unlock();  // expected-error {{expected shared access}}
  }

  void lock_twice() {
    const spinpark::exclusive_guard held(mutex);
    mutex.lock();  // expected-error {{already held}}
  }
};

struct mailbox {
  spinpark::monitor monitor;
  int letters SPINPARK_GUARDED_BY(monitor) = 0;

  void take(const std::stop_token& stop) {
    const auto has_mail = [this]() SPINPARK_REQUIRES(monitor) { return letters > 0; };
    monitor.lock_when(has_mail);
    --letters;
    monitor.await(has_mail);
    monitor.unlock();
    if (monitor.lock_when_for(has_mail, 1s)) monitor.unlock();
    if (monitor.lock_when(has_mail, stop)) monitor.unlock();
  }

  void await_without_lock() {
    monitor.await([] { return true; });  // expected-error {{requires holding}}
  }

  void forget_unlock() {
    monitor.lock_when([] { return true; });
  }  // expected-error {{still held}}
};

struct queue {
  spinpark::mutex mutex;
  spinpark::condition_variable changed;
  spinpark::condition_variable_any changed_any;
  int length SPINPARK_GUARDED_BY(mutex) = 0;

  void pop() {
    const spinpark::exclusive_guard held(mutex);
    while (length == 0) changed_any.wait(mutex);
    const auto has_items = [this]() SPINPARK_REQUIRES(mutex) { return length > 0; };
    changed_any.wait(mutex, has_items);
    changed_any.wait_for(mutex, 1s, has_items);
    --length;
  }

  void wait_with_standard_guard() {
    std::unique_lock held(mutex);
    changed.wait_for(held, 1s);
  }
};

int use_guarded(spinpark::guarded<int>& value, spinpark::guarded<int, spinpark::shared_mutex>& rows,
                const std::stop_token& stop) {
  const auto is_positive = [](int seen) { return seen > 0; };
  value.with_lock([](int& inside) { ++inside; });
  if (auto held = value.try_lock()) ++**held;
  if (auto held = value.lock_when_for(is_positive, 1s)) ++**held;
  if (auto held = value.lock_when(is_positive, stop)) ++**held;
  { const auto held = value.lock(); }
  const auto held = value.lock_when(is_positive);
  const auto shared = rows.lock_shared();
  return *held + *shared;
}
