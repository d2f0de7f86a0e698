#include "queued_wait.hpp"

#include <pthread.h>

#include <spinpark/detail/wait_node.hpp>

namespace spinpark::profiler {
namespace {

namespace node_bit = detail::node_bit;

// Where posix_mutex.hpp and posix_rwlock.hpp put these. The writers' queue starts an rwlock.
constexpr std::uint64_t mutex_queue = offsetof(pthread_mutex_t, __data.__list);
constexpr std::uint64_t rwlock_word = 16;
constexpr std::uint64_t readers_queue = 32;
constexpr std::uint64_t turns_in_queue = 9;

// All zero if it cannot be read.
template <class Value>
Value read_remote(const address_space& space, std::uint64_t address) {
  Value value{};
  return space.read(address, &value, sizeof value) == sizeof value ? value : Value{};
}

struct remote_node {
  remote_node(const address_space& space, std::uint64_t where) : address(where) {
    using detail::wait_node;
    const auto words = read_remote<std::array<std::uint64_t, sizeof(wait_node) / 8>>(space, where);
    state = static_cast<std::uint32_t>(words[offsetof(wait_node, state) / 8]);
    home = words[offsetof(wait_node, home) / 8];
    waiter_id = words[offsetof(wait_node, waiter_id) / 8];
    previous = words[offsetof(wait_node, previous) / 8];
    lock_or_successor = words[offsetof(wait_node, lock) / 8];
  }

  std::uint64_t address;
  std::uint32_t state;
  std::uint64_t home;
  std::uint64_t waiter_id;
  std::uint64_t previous;
  std::uint64_t lock_or_successor;
};

// The waiter that follows the node at `ahead`, or for zero the first.
std::optional<remote_node> node_behind(const address_space& space, std::uint64_t queue,
                                       std::uint64_t ahead) {
  constexpr int longest_queue = 10'000;  // What changes as it is read may hold a loop.
  auto next = read_remote<std::uint64_t>(space, queue);
  for (int step = 0; next != 0 && step < longest_queue; ++step) {
    const remote_node node(space, next);
    if (node.home != queue) break;
    if (node.previous == ahead) return node;
    next = node.previous;
  }
  return {};
}

bool is_written_rwlock(const process_facts& process, std::uint64_t address) {
  const address_space& space = process.space;
  constexpr std::uint64_t writer = 1;
  const auto lock = read_remote<pthread_rwlock_t>(space, address).__data;
  return lock.__shared == 0 && process.is_thread(lock.__cur_writer) &&
         (read_remote<std::uint64_t>(space, address + rwlock_word) & writer) != 0;
}

std::uint8_t turns_of(const address_space& space, const format::live_wait& wait) {
  const std::uint64_t queue = wait.kind == format::lock_kind::mutex ? mutex_queue : readers_queue;
  return read_remote<std::uint8_t>(space, wait.address + queue + turns_in_queue);
}

}  // namespace

std::optional<queued_wait> queued_wait::find(std::uint64_t futex, const process_facts& process) {
  const address_space& space = process.space;
  const auto is_mutex = [&](std::uint64_t address) {
    return owner_of_mutex(space, address) != 0 || process.was_mutex(address);
  };
  const auto waiting_for = [&](format::lock_kind kind, std::uint64_t lock,
                               const std::vector<remote_node>& candidates) {
    queued_wait found;
    found.wait.kind = kind;
    found.wait.address = format::address_of(lock);
    const bool may_be_timed = std::ranges::any_of(
        candidates, [](const remote_node& node) { return (node.state & node_bit::endless) == 0; });
    found.wait.flags = may_be_timed ? format::wait_flag::timed : 0;
    // Of two waits that only the lock's release can end, either stands for the other.
    if (candidates.size() == 1 || (!candidates.empty() && !may_be_timed)) {
      found.node_ = candidates.front().address;
      found.queue_ = candidates.front().home;
      found.waiter_id_ = candidates.front().waiter_id;
      found.turns_ = turns_of(space, found.wait);
    }
    return found;
  };

  // The first waiter of each of an rwlock's two queues sleeps on its word.
  if (const std::uint64_t lock = futex - rwlock_word; is_written_rwlock(process, lock)) {
    std::vector<remote_node> firsts;
    for (const std::uint64_t queue : {lock, lock + readers_queue}) {
      if (const auto first = node_behind(space, queue, 0)) firsts.push_back(*first);
    }
    if (!firsts.empty()) return waiting_for(format::lock_kind::rwlock, lock, firsts);
  }
  if (futex % alignof(detail::wait_node) != 0) return {};
  const remote_node watched(space, futex);
  if (watched.home == 0) return {};

  // The kernel has moved a signalled condition waiter on to its mutex, but still shows the old
  // call.
  constexpr std::uint32_t requeued = node_bit::signalled | node_bit::moved;
  if ((watched.state & requeued) == requeued) {
    if (!is_mutex(watched.lock_or_successor)) return {};
    return waiting_for(format::lock_kind::mutex, watched.lock_or_successor, {});
  }

  std::optional<remote_node> own = remote_node(space, watched.lock_or_successor);
  if (own->home != watched.home || own->previous != futex)
    own = node_behind(space, watched.home, futex);
  if (!own) {  // It has just been woken.
    if (!is_mutex(watched.home - mutex_queue)) return {};
    queued_wait ending = waiting_for(format::lock_kind::mutex, watched.home - mutex_queue, {});
    ending.wait.flags = format::wait_flag::timed;
    return ending;
  }
  const bool is_reader = (own->state & node_bit::shared) != 0;
  if (!is_reader && is_mutex(own->home - mutex_queue))
    return waiting_for(format::lock_kind::mutex, own->home - mutex_queue, {*own});
  const std::uint64_t lock = own->home - (is_reader ? readers_queue : 0);
  if (is_written_rwlock(process, lock)) return waiting_for(format::lock_kind::rwlock, lock, {*own});
  return {};
}

std::uint64_t object_behind(std::uint64_t futex, const address_space& space) {
  if (futex % alignof(detail::wait_node) != 0) return futex;
  const std::uint64_t home = remote_node(space, futex).home;
  char first = 0;
  return space.read(home, &first, 1) == 1 ? format::address_of(home) : futex;
}

// A waiter takes the same node for its next wait, but the lock has changed hands by then.
bool queued_wait::stands(const address_space& space) const {
  if (node_ == 0) return false;
  const remote_node node(space, node_);
  return node.home == queue_ && node.waiter_id == waiter_id_ &&
         (node.state & node_bit::gone) == 0 && turns_of(space, wait) == turns_;
}

}  // namespace spinpark::profiler
