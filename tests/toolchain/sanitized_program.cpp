// A user's program for ThreadSanitizer: `correct` must get no report, and `MISTAKE TYPE` one.
#include <spinpark/spinpark.h>
#include <cstdlib>
#include <functional>
#include <memory>
#include <spinpark/spinpark.hpp>
#include <string_view>

#include "support/threads.hpp"

using namespace std::chrono_literals;

namespace {

constexpr int threads = 3;
constexpr int rounds = 300;

struct c_mutex {
  ~c_mutex() { spinpark_mutex_destroy(&raw); }
  void lock() { spinpark_mutex_lock(&raw); }
  bool try_lock() { return spinpark_mutex_trylock(&raw) == 0; }
  void unlock() { spinpark_mutex_unlock(&raw); }
  spinpark_mutex_t raw{};
};

struct c_rwlock {
  ~c_rwlock() { spinpark_rwlock_destroy(&raw); }
  void lock() { spinpark_rwlock_wrlock(&raw); }
  bool try_lock() { return spinpark_rwlock_trywrlock(&raw) == 0; }
  void unlock() { spinpark_rwlock_unlock(&raw); }
  void lock_shared() { spinpark_rwlock_rdlock(&raw); }
  void unlock_shared() { unlock(); }
  spinpark_rwlock_t raw{};
};

struct c_condition {
  void wait(std::unique_lock<c_mutex>& held) { spinpark_cond_wait(&raw, &held.mutex()->raw); }
  void notify_all() { spinpark_cond_broadcast(&raw); }
  spinpark_cond_t raw{};
};

struct user_mutex {
  struct rules {
    static spinpark::acquire_step try_acquire(spinpark::request asked) {
      return asked.state == 0 ? spinpark::acquire_step(1) : std::nullopt;
    }
    static spinpark::release_step try_release(spinpark::request /*asked*/) { return {0}; }
  };
  void lock() { core.acquire(); }
  bool try_lock() { return core.try_acquire(); }
  void unlock() { core.release(); }
  spinpark::synchronizer<rules> core;
};

void require(bool holds) {
  if (!holds) std::abort();
}

// Runs `step(thread, round)` on each thread for each round.
void repeat(const std::function<void(int, int)>& step) {
  test::run_threads(threads, [&](int thread) {
    for (int round = 0; round < rounds; ++round) step(thread, round);
  });
}

// Now and then it lingers, so that the others queue and sleep.
void add_one(int& total) {
  if (++total % 128 == 0) std::this_thread::sleep_for(1ms);
}

// ---- Correct use

template <class Mutex>
void count_under() {
  Mutex mutex;
  int total = 0;
  repeat([&](int thread, int /*round*/) {
    bool is_held = thread == 0 && mutex.try_lock();
    if constexpr (requires { mutex.try_lock_for(1us); }) {
      is_held = is_held || (thread == 1 && mutex.try_lock_for(50us));
    }
    if (!is_held) mutex.lock();
    add_one(total);
    mutex.unlock();
    if constexpr (requires { mutex.lock_shared(); }) {
      mutex.lock_shared();
      require(total > 0);
      mutex.unlock_shared();
    }
  });
  require(total == threads * rounds);
}

// Neither a try, nor new locks where old ones were, make a cycle.
template <class Mutex>
void change_order_safely() {
  std::optional<Mutex> first;
  std::optional<Mutex> next;
  for (int round = 0; round < 2; ++round) {
    Mutex* outer = &first.emplace();
    Mutex* inner = &next.emplace();
    if (round == 1) std::swap(outer, inner);
    outer->lock();
    inner->lock();
    outer->unlock();
    require(outer->try_lock());
    outer->unlock();
    inner->unlock();
  }
}

template <class... Mutexes>
void use_mutexes() {
  ((count_under<Mutexes>(), change_order_safely<Mutexes>()), ...);
}

template <class Mutex, class Condition>
void take_turns() {
  Mutex mutex;
  Condition changed;
  int turn = 0;
  repeat([&](int thread, int /*round*/) {
    std::unique_lock held(mutex);
    while (turn % threads != thread) {
      if constexpr (requires { changed.wait_for(held, 1us); }) {
        if (thread == 0) changed.wait_for(held, 50us);
        if (thread == 0) continue;
      }
      changed.wait(held);
    }
    add_one(turn);
    changed.notify_all();
  });
}

void take_turns_on_synchronizer() {
  user_mutex mutex;
  decltype(mutex.core)::condition changed(mutex.core);
  int turn = 0;
  repeat([&](int thread, int /*round*/) {
    const std::lock_guard held(mutex);
    changed.wait([&] { return turn % threads == thread; });
    add_one(turn);
    changed.notify_all();
  });
}

void wait_for_predicates() {
  spinpark::guarded<int> turn;
  repeat([&](int thread, int /*round*/) {
    const auto is_mine = [thread](int seen) { return seen % threads == thread; };
    if (thread != 0) {
      const auto held = turn.lock_when(is_mine);
      return add_one(*held);
    }
    for (;;) {
      if (const auto held = turn.lock_when_for(is_mine, 50us)) return add_one(**held);
    }
  });
}

void convert_holds() {
  spinpark::shared_mutex mutex;
  spinpark::recursive_mutex nested;
  int total = 0;
  repeat([&](int thread, int /*round*/) {
    if (thread == 0) {
      const spinpark::shared_guard held(mutex);
      return require(total >= 0);
    }
    spinpark::upgrade_guard held(mutex);
    const int seen = total;
    held.upgrade();
    add_one(total);
    held.downgrade();
    require(total == seen + 1);
  });
  const std::lock_guard outer(nested);
  const std::lock_guard inner(nested);
}

void pass_permits() {
  spinpark::binary_semaphore permit(1);
  spinpark_sem_t c_permit = SPINPARK_SEM_INITIALIZER(1);
  int total = 0;
  repeat([&](int thread, int /*round*/) {
    if (thread != 0 || !permit.try_acquire_for(50us)) permit.acquire();
    add_one(total);
    permit.release();
  });
  repeat([&](int thread, int /*round*/) {
    if (thread != 0 || spinpark_sem_trywait(&c_permit) != 0) spinpark_sem_wait(&c_permit);
    add_one(total);
    spinpark_sem_post(&c_permit);
  });
}

void meet() {
  std::array<int, threads> parts{};
  int sum = 0;
  spinpark::barrier phase(threads, [&]() noexcept { sum = parts[0] + parts[1] + parts[2]; });
  spinpark::latch done(threads);
  repeat([&](int thread, int round) {
    int& own = parts.at(static_cast<std::size_t>(thread));
    own = round;
    phase.arrive_and_wait();
    require(sum == threads * round);
    if (round < rounds - 1) return;
    own = 1;
    done.arrive_and_wait();
    require(parts[0] + parts[1] + parts[2] == threads);
  });
}

void stop_waits() {
  spinpark::timed_mutex mutex;
  spinpark::counting_semaphore<> empty(0);
  spinpark::guarded<int> zero;
  const spinpark::latch closed(1);
  const std::lock_guard held(mutex);
  for (int round = 0; round < 20; ++round) {
    const std::jthread locker([&](const std::stop_token& stop) { require(!mutex.lock(stop)); });
    const std::jthread taker([&](const std::stop_token& stop) { require(!empty.acquire(stop)); });
    const std::jthread passer([&](const std::stop_token& stop) { require(!closed.wait(stop)); });
    const std::jthread watcher([&](const std::stop_token& stop) {
      require(!zero.lock_when([](int seen) { return seen != 0; }, stop));
    });
    std::this_thread::sleep_for(round * 100us);
  }
}

// The waiter frees each object as soon as it is let through.
template <class Object, class Signal, class Wait>
void free_after_wait(Signal signal, Wait wait) {
  for (int round = 0; round < 50; ++round) {
    auto object = std::make_unique<Object>(std::is_same_v<Object, spinpark::latch> ? 1 : 0);
    const std::jthread signaller([signal, &target = *object] { signal(target); });
    wait(*object);
    object.reset();
  }
}

void use_correctly() {
  using namespace spinpark;
  use_mutexes<mutex, timed_mutex, fair_mutex, recursive_mutex, recursive_timed_mutex, shared_mutex,
              shared_timed_mutex, monitor, tas_lock, ttas_lock, backoff_lock, ticket_lock,
              array_lock<>, clh_lock, mcs_lock, clh_timeout_lock, composite_lock, user_mutex,
              c_mutex, c_rwlock>();
  take_turns<mutex, condition_variable>();
  take_turns<shared_mutex, condition_variable_any>();
  take_turns<c_mutex, c_condition>();
  take_turns_on_synchronizer();
  wait_for_predicates();
  convert_holds();
  pass_permits();
  meet();
  stop_waits();
  free_after_wait<latch>([](latch& done) { done.count_down(); }, [](latch& done) { done.wait(); });
  free_after_wait<binary_semaphore>([](binary_semaphore& done) { done.release(); },
                                    [](binary_semaphore& done) { done.acquire(); });
}

// ---- Mistakes

// Runs `step(0)` and then `step(1)` on two threads. A relaxed flag orders them unseen.
void one_after_another(const std::function<void(int)>& step) {
  std::atomic<int> finished{0};
  test::run_threads(2, [&](int thread) {
    test::wait_until([&] { return finished.load(std::memory_order_relaxed) == thread; });
    step(thread);
    finished.fetch_add(1, std::memory_order_relaxed);
    test::wait_until([&] { return finished.load(std::memory_order_relaxed) == 2; });
  });
}

template <class Mutex>
void make_mistake(std::string_view mistake) {
  Mutex first;
  Mutex next;
  alignas(8) static long total = 0;
  one_after_another([&](int thread) {
    if constexpr (requires { first.lock_shared(); }) {
      if (mistake == "writing_readers") {
        const std::shared_lock held(first);
        ++total;
        return;
      }
    }
    const std::lock_guard held(thread == 0 ? first : next);
    if (mistake == "two_locks") ++total;
    if (mistake == "inversion") const std::lock_guard inner(thread == 0 ? next : first);
  });
}

}  // namespace

int main(int count, char** arguments) {
  if (count < 3) {
    use_correctly();
    return 0;
  }
  const std::string_view mistake = arguments[1];
  const std::string_view type = arguments[2];
  if (type == "mutex") make_mistake<spinpark::mutex>(mistake);
  if (type == "fair_mutex") make_mistake<spinpark::fair_mutex>(mistake);
  if (type == "recursive_mutex") make_mistake<spinpark::recursive_mutex>(mistake);
  if (type == "shared_mutex") make_mistake<spinpark::shared_mutex>(mistake);
  if (type == "monitor") make_mistake<spinpark::monitor>(mistake);
  if (type == "mcs_lock") make_mistake<spinpark::mcs_lock>(mistake);
  if (type == "c_mutex") make_mistake<c_mutex>(mistake);
  if (type == "c_rwlock") make_mistake<c_rwlock>(mistake);
}
