// Programs that take locks in known orders, chosen by the arguments. None of them hangs.
#include <pthread.h>
#include <array>
#include <chrono>
#include <condition_variable>
#include <map>
#include <mutex>
#include <shared_mutex>
#include <string>
#include <thread>
#include <vector>

#include <spinpark/mutex.hpp>
#include <spinpark/shared_mutex.hpp>

namespace dock {

using namespace std::chrono_literals;

template <class Outer, class Inner>
[[gnu::noinline]] void nest(Outer& outer, Inner& inner) {
  const std::lock_guard first(outer);   // @outer
  const std::lock_guard second(inner);  // @inner
}

template <class Outer, class Inner>
void nest_elsewhere(Outer& outer, Inner& inner) {
  std::jthread([&] { nest(outer, inner); });
}

template <class Mutex>
Mutex north;
template <class Mutex>
Mutex south;

template <class Mutex>
void inversion() {
  for (int round = 0; round < 3; ++round) {
    nest(north<Mutex>, south<Mutex>);
    nest_elsewhere(south<Mutex>, north<Mutex>);
  }
}

void ring() {
  std::vector<std::mutex> forks(5);
  for (std::size_t seat = 0; seat < forks.size(); ++seat)
    nest_elsewhere(forks[seat], forks[(seat + 1) % forks.size()]);
}

void every_pair() {
  std::vector<std::mutex> accounts(30);
  for (std::mutex& from : accounts) {
    for (std::mutex& to : accounts) {
      if (&from != &to) nest(from, to);
    }
  }
}

template <class Mutex>
void tries() {
  Mutex one;
  Mutex other;
  nest(one, other);
  { const std::scoped_lock both(one, other); }
  { const std::scoped_lock both(other, one); }
  const std::lock_guard guard(other);
  if (one.try_lock()) one.unlock();
  if (one.try_lock_for(1s)) one.unlock();
}

// The two orders are under the outer locks that `first` and `second` take.
template <class First, class Second>
void guarded_by(First first, Second second) {
  std::mutex one;
  std::mutex other;
  {
    const auto guard = first();
    nest(one, other);
  }
  const auto guard = second();
  nest(other, one);
}

template <class Mutex>
void common_outer() {
  const auto take = [] { return std::unique_lock(north<Mutex>); };
  guarded_by(take, take);
}

// Each order is under `Depth` locks of its own, and then under those that `take` gives.
template <std::size_t Depth>
auto after_others(auto take) {
  return [take] {
    static std::array<std::array<std::mutex, Depth>, 2> others;
    static std::size_t side = 0;
    std::vector<std::unique_lock<std::mutex>> held;
    for (std::mutex& lock : others.at(side++)) held.emplace_back(lock);
    take(held);
    return held;
  };
}

void deep_outer() {
  const auto take = after_others<28>([](auto& held) { held.emplace_back(north<std::mutex>); });
  guarded_by(take, take);
}

void deep_inversion() {
  const auto take = after_others<28>([](auto& /*held*/) {});
  guarded_by(take, take);
}

// The outer lock is taken while the thread holds more than the recorder can list.
void outer_after_overflow() {
  const auto take = after_others<32>([](auto& held) {
    held.front().unlock();
    held.emplace_back(north<std::mutex>);
    held.erase(held.begin(), held.end() - 1);
  });
  guarded_by(take, take);
}

void read_outer() {
  const auto take = [] { return std::shared_lock(north<std::shared_mutex>); };
  guarded_by(take, take);
}

void different_outers() {
  guarded_by([] { return std::unique_lock(north<std::mutex>); },
             [] { return std::unique_lock(south<std::mutex>); });
}

template <class Mutex>
void read_read() {
  for (const bool is_forward : {true, false}) {
    const std::shared_lock first(is_forward ? north<Mutex> : south<Mutex>);
    const std::shared_lock second(is_forward ? south<Mutex> : north<Mutex>);
  }
}

void read_write() {
  using mutex = std::shared_mutex;
  for (const bool is_forward : {true, false}) {
    const std::shared_lock first(is_forward ? north<mutex> : south<mutex>);
    const std::lock_guard second(is_forward ? south<mutex> : north<mutex>);
  }
}

template <class Mutex>
void reuse() {
  alignas(Mutex) static std::array<char, sizeof(Mutex)> place;
  nest(north<std::mutex>, *new (place.data()) Mutex);
  nest(*new (place.data()) Mutex, north<std::mutex>);
}

void recursion() {
  const std::lock_guard guard(north<std::recursive_mutex>);
  nest(south<std::recursive_mutex>, north<std::recursive_mutex>);
}

// The wait takes the outer lock again while the inner one is held.
void wait_on_outer() {
  std::condition_variable never;
  std::unique_lock outer(north<std::mutex>);
  const std::lock_guard inner(south<std::mutex>);
  never.wait_for(outer, 1ms);
}

void many_short_lives() {
  for (int life = 0; life < 200'000; ++life) {
    std::mutex brief;
    const std::lock_guard outer(north<std::timed_mutex>);
    const std::lock_guard inner(brief);
  }
}

}  // namespace dock

int main(int argc, char** argv) {
  using namespace dock;
  const std::map<std::string, void (*)()> scenarios{
      {"inversion", inversion<std::mutex>},
      {"rwlock-inversion", inversion<std::shared_mutex>},
      {"linked-inversion", inversion<spinpark::mutex>},
      {"linked-rwlock-inversion", inversion<spinpark::shared_mutex>},
      {"ring", ring},
      {"pairs", every_pair},
      {"tries", tries<std::timed_mutex>},
      {"linked-tries", tries<spinpark::timed_mutex>},
      {"outer", common_outer<std::mutex>},
      {"linked-outer", common_outer<spinpark::mutex>},
      {"deep-outer", deep_outer},
      {"deep-inversion", deep_inversion},
      {"overflow-outer", outer_after_overflow},
      {"read-outer", read_outer},
      {"two-outers", different_outers},
      {"read-read", read_read<std::shared_mutex>},
      {"linked-read-read", read_read<spinpark::shared_mutex>},
      {"read-write", read_write},
      {"reuse", reuse<std::mutex>},
      {"rwlock-reuse", reuse<std::shared_mutex>},
      {"linked-reuse", reuse<spinpark::mutex>},
      {"linked-rwlock-reuse", reuse<spinpark::shared_mutex>},
      {"recursion", recursion},
      {"wait", wait_on_outer},
      {"short-lives", many_short_lives},
  };
  for (int index = 1; index < argc; ++index) scenarios.at(argv[index])();
}
