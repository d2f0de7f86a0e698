// Locks that only spin: lockhammer's three, and the two classic queue locks.
#include <array>
#include <deque>

#include "locks.hpp"
#include "machine/queued_spin_lock.hpp"

namespace simulator {
namespace {

constexpr std::memory_order plain_store = std::memory_order_release;

struct exchanged_word {
  void lock() {
    while (is_held.exchange(true)) {
    }
  }
  void unlock() { is_held.store(false, plain_store); }

  atomic<bool> is_held;
};

struct tickets {
  void lock() {
    const std::uint32_t own = next.fetch_add(1);
    spin_until(served, [own](std::uint32_t seen) { return seen == own; });
  }
  void unlock() { served.store(served.load() + 1, plain_store); }

  atomic<std::uint32_t> next;
  atomic<std::uint32_t> served;
};

struct alignas(128) queue_node {
  atomic<queue_node*> next;
  atomic<bool> must_wait;
};

queue_node* new_node() {
  static std::deque<queue_node> nodes;
  return &nodes.emplace_back();
}

// A thread holds one lock at a time.
struct queue_place {
  queue_node* own = nullptr;
  queue_node* ahead = nullptr;
};

queue_place& place_of_thread() {
  static std::array<queue_place, most_threads> places;
  queue_place& place = places[static_cast<std::size_t>(this_thread())];
  if (place.own == nullptr) place.own = new_node();
  return place;
}

void wait_on(const queue_node& node) {
  spin_until(node.must_wait, [](bool must_wait) { return !must_wait; });
}

struct mcs_queue {
  void lock() {
    queue_node* own = place_of_thread().own;
    own->next.store(nullptr, plain_store);
    own->must_wait.store(true, plain_store);
    if (queue_node* ahead = tail.exchange(own)) {
      ahead->next.store(own, plain_store);
      wait_on(*own);
    }
  }

  void unlock() {
    queue_node* own = place_of_thread().own;
    queue_node* last = own;
    if (own->next.load() == nullptr && tail.compare_exchange_strong(last, nullptr)) return;
    queue_node* next = spin_until(own->next, [](queue_node* found) { return found != nullptr; });
    next->must_wait.store(false, plain_store);
  }

  atomic<queue_node*> tail;
};

struct clh_queue {
  void lock() {
    queue_place& place = place_of_thread();
    place.own->must_wait.store(true, plain_store);
    place.ahead = tail.exchange(place.own);
    if (place.ahead != nullptr) wait_on(*place.ahead);
  }

  void unlock() {
    queue_place& place = place_of_thread();
    std::exchange(place.own, place.ahead)->must_wait.store(false, plain_store);
  }

  atomic<queue_node*> tail;
};

template <class Lock>
constexpr lock_functions functions_of{call_on<Lock, &Lock::lock>, call_on<Lock, &Lock::unlock>};

}  // namespace

const lock_functions exchange_lock = functions_of<exchanged_word>;
const lock_functions ticket_lock = functions_of<tickets>;
const lock_functions qspinlock = functions_of<queued_spin_lock>;
const lock_functions mcs_lock = functions_of<mcs_queue>;
const lock_functions clh_lock = functions_of<clh_queue>;

}  // namespace simulator
