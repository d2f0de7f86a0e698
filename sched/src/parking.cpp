#include "parking.hpp"

#include <dlfcn.h>
#include <pthread.h>
#include <algorithm>
#include <array>
#include <mutex>

#include <spinpark/detail/waiter.hpp>

#include "circle.hpp"
#include "crew.hpp"
#include "worker.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {
namespace {

// park() reads the word under the lock, and unpark() takes it after the word has changed. So a
// fiber either sees the change or is found.
//
// Each word has a list of its own, so a crowd on one does not slow another that hashes alike.
class bucket : public switch_lock {
 public:
  void add(context& fiber) noexcept {
    fiber.next_word = {};
    list_for(fiber.parked_on).append(fiber);
  }

  void remove(context& fiber) noexcept { remove_from(list_for(fiber.parked_on), fiber); }

  // The oldest on `word`, or null.
  context* take(const void* word) noexcept {
    circle<context>& list = list_for(word);
    if (list.is_empty()) return nullptr;
    context& fiber = list.first();
    remove_from(list, fiber);
    return &fiber;
  }

 private:
  // The empty list at the end, if nobody is on `word`.
  circle<context>& list_for(const void* word) noexcept {
    circle<context>* list = &first_word_;
    while (!list->is_empty() && list->first().parked_on != word) list = &list->first().next_word;
    return *list;
  }

  static void remove_from(circle<context>& list, context& fiber) noexcept {
    const circle<context> next_word = list.first().next_word;
    list.remove(fiber);
    (list.is_empty() ? list : list.first().next_word) = next_word;
  }

  circle<context> first_word_;
};

// Pages of it that are never used take no memory.
constexpr int bucket_bits = 15;
constinit std::array<bucket, std::size_t{1} << bucket_bits> buckets{};
constinit std::atomic<bool> holds_parents_fibers{false};

bucket& bucket_for(const void* word) noexcept {
  constexpr std::uint64_t golden_ratio = 0x9e3779b97f4a7c15;
  return buckets[reinterpret_cast<std::uintptr_t>(word) * golden_ratio >> (64 - bucket_bits)];
}

void make_ready(context& fiber) noexcept {
  worker* host = this_worker();
  if (host != nullptr && (host == fiber.host || &host->team() == &fiber.host->team())) {
    host->enqueue(fiber, /*is_new=*/false);
  } else {
    fiber.host->enqueue_from_outside(fiber);
  }
}

// Returns whether the caller must make the fiber ready.
bool expire(context& fiber) noexcept {
  bucket& place = bucket_for(fiber.parked_on);
  const std::lock_guard held(place);
  fiber.is_overdue = true;
  if (!fiber.is_parked) return false;
  place.remove(fiber);
  return true;
}

using word_reader = std::uint32_t (*)(const void*);

// A fiber that its timer woke is left marked as parked, which is how it knows.
[[gnu::always_inline]] inline sleep_end sleep_in_bucket(worker& host, context& self,
                                                        word_reader read,
                                                        std::uint32_t expected) noexcept {
  bucket& place = bucket_for(self.parked_on);
  place.lock();
  const bool has_changed = read(self.parked_on) != expected;
  if (has_changed || self.is_overdue) {
    place.unlock();
    return has_changed ? sleep_end::disturbed : sleep_end::timed_out;
  }
  self.is_parked = true;
  place.add(self);
  host.suspend(place);
  if (!self.is_parked) return sleep_end::woken;
  self.is_parked = false;
  return sleep_end::timed_out;
}

// Timers are on the monotonic clock. The real-time one can be set, so it is read every second.
nanoseconds monotonic_time_of(deadline until) noexcept {
  if (until.clock == CLOCK_MONOTONIC) return until.time;
  const nanoseconds left = until.time - now(until.clock);
  return now() + std::min(left, second);
}

sleep_end park(const void* word, word_reader read, std::uint32_t expected,
               deadline until) noexcept {
  worker& host = *this_worker();
  context& self = *host.fiber();
  self.parked_on = word;
  self.is_overdue = false;
  if (until.is_never()) return sleep_in_bucket(host, self, read, expected);

  alarm wake_up{{monotonic_time_of(until)}, &self};
  host.timers().add(wake_up);
  const sleep_end end = sleep_in_bucket(host, self, read, expected);
  host.timers().remove(wake_up);
  const bool is_early =
      end == sleep_end::timed_out && until.clock != CLOCK_MONOTONIC && !until.has_passed();
  return is_early ? sleep_end::disturbed : end;
}

int unpark_fibers(const void* word, int count) noexcept {
  if (holds_parents_fibers.load(std::memory_order_acquire)) return 0;
  bucket& place = bucket_for(word);
  fiber_chain woken;
  int found = 0;
  place.lock();
  for (context* fiber = nullptr; found < count && (fiber = place.take(word)) != nullptr; ++found) {
    fiber->is_parked = false;
    woken.push(*fiber);
  }
  place.unlock();
  while (context* fiber = woken.pop()) make_ready(*fiber);
  return found;
}

constexpr fiber_runtime runtime{[]() noexcept -> void* { return running_fiber(); }, park,
                                unpark_fibers};

// The child has no workers, and the table's locks may be held. It is cleared only if needed again.
void withdraw_in_fork_child() noexcept {
  holds_parents_fibers.store(true);
  forget_this_worker();
}

// Release 0.1's scheduler takes that release's hook only if it is free, so it must be left free if
// that scheduler is here.
void serve_older_locks() noexcept {
  if (&older_fiber_hook == nullptr) return;
  if (void* older_scheduler = dlopen("libspinpark-sched.so.0", RTLD_LAZY | RTLD_NOLOAD)) {
    dlclose(older_scheduler);
    return;
  }
  dlerror();  // NOLINT(concurrency-mt-unsafe): it is per thread. The error is not the program's.
  const fiber_runtime* none = nullptr;
  older_fiber_hook.compare_exchange_strong(none, &runtime);
}

}  // namespace

void timer_set::note_earliest() noexcept {
  const timer* first = heap_.earliest();
  earliest_.store(first != nullptr ? first->due : end_of_time, std::memory_order_relaxed);
}

void timer_set::add(alarm& wanted) noexcept {
  const std::lock_guard held(lock_);
  heap_.insert(wanted);
  note_earliest();
}

void timer_set::remove(alarm& wanted) noexcept {
  const std::lock_guard held(lock_);
  if (!wanted.is_pending()) return;
  heap_.remove(wanted);
  note_earliest();
}

void timer_set::fire_due(nanoseconds time) noexcept {
  while (earliest() <= time) {
    std::unique_lock held(lock_);
    if (earliest() > time) return;
    context& fiber = *static_cast<alarm*>(heap_.earliest())->fiber;
    heap_.remove(*heap_.earliest());
    note_earliest();
    const bool was_parked = expire(fiber);
    held.unlock();
    if (was_parked) make_ready(fiber);
  }
}

void publish_fiber_runtime() {
  [[maybe_unused]] static const int registered =
      pthread_atfork(nullptr, nullptr, withdraw_in_fork_child);
  static constinit switch_lock clearing;
  if (holds_parents_fibers.load()) {
    const std::lock_guard held(clearing);
    if (holds_parents_fibers.load()) {
      for (bucket& each : buckets) std::construct_at(&each);
    }
    holds_parents_fibers.store(false);
  }
  // Not again, since in a fork's child the loader's lock may be held.
  static constinit std::atomic<bool> is_shared{false};
  module_fiber_hook.store(&runtime);
  if (is_shared.load()) return;
  share_fiber_runtime();
  serve_older_locks();
  is_shared.store(true);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
