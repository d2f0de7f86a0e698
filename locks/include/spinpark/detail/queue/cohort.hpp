// Keeps a saturated mutex within one cache domain for a while. A cohort is a few waiters from one
// domain. Only its leader queues. The followers nap, and the leader wakes them when it is first, so
// they take their turns together and the lock's cache lines stay near.
//
// All of this is hints. Entries may be shared or stale, and every nap ends by itself.
#pragma once

#include <array>
#include <cstddef>
#include <cstdint>
#include <utility>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/statistics.hpp>
#include <spinpark/detail/thread_history.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// One for each lock and domain, and one for the lock alone.
struct alignas(64) cohort_entry {
  atomic<const void*> lock;
  atomic<futex_word*> forming;    // The roll of the domain's newest cohort, until it is called.
  atomic<int> domain;             // Of the cohort that was called last,
  atomic<nanoseconds> called_at;  // and when.
};

[[gnu::visibility("hidden")]] inline constinit std::array<cohort_entry, 256> cohort_entries{};

// Lives for one wait. Domains count from 1.
class cohort {
 public:
  explicit cohort(const void* lock) noexcept : lock_(lock) {}
  cohort(const cohort&) = delete;
  cohort& operator=(const cohort&) = delete;
  ~cohort() { call_followers(); }

  // Zero if no cohort has been called since `time`.
  [[nodiscard]] int domain_called_since(nanoseconds time) const noexcept {
    const cohort_entry& last = entry(0);
    const bool is_recent = last.lock.load(relaxed) == lock_ && last.called_at.load(relaxed) > time;
    return is_recent ? last.domain.load(relaxed) : 0;
  }

  // Naps as a follower and returns true, or becomes a leader if no cohort has room. `park(sleep)`
  // must return `sleep()`.
  template <class Park>
  bool follow(int domain, std::uint32_t most_members, nanoseconds until, Park park) noexcept {
    cohort_entry& own = entry(domain);
    futex_word& own_roll = own_history().cohort_roll;
    futex_word* roll = own.forming.load();
    do {
      const bool is_for_lock = roll != nullptr && own.lock.load(relaxed) == lock_;
      const std::uint32_t joined = is_for_lock ? join(*roll, most_members) : 0;
      if (joined != 0) return park([&] { return nap_until_called(*roll, joined, until); });
    } while (!own.forming.compare_exchange_strong(roll, &own_roll));
    own.lock.store(lock_, relaxed);
    own_roll.fetch_or(1);
    led_roll_ = &own_roll;
    led_domain_ = domain;
    return false;
  }

  [[nodiscard]] bool leads() const noexcept { return led_roll_ != nullptr; }

  // Returns whether there were any.
  bool call_followers() noexcept {
    if (!leads()) return false;
    futex_word& roll = *std::exchange(led_roll_, nullptr);
    futex_word* forming = &roll;
    entry(led_domain_).forming.compare_exchange_strong(forming, nullptr);
    std::uint32_t called = roll.load();
    while (!roll.compare_exchange_weak(called, (called | members) + 1)) {
    }
    if ((called & members) < 2) return false;
    futex_wake(&roll, all_sleepers);
    cohort_entry& last = entry(0);
    last.lock.store(lock_, relaxed);
    last.domain.store(led_domain_, relaxed);
    last.called_at.store(now(), relaxed);
    return true;
  }

 private:
  static constexpr std::memory_order relaxed = std::memory_order_relaxed;
  // A roll is a futex in its leader's thread_history. These bits count the members, and are zero
  // unless a call is due. Those above count the calls.
  static constexpr std::uint32_t members = 255;

  // Returns the roll's new value, or zero if it has been called or is full.
  static std::uint32_t join(futex_word& roll, std::uint32_t most_members) noexcept {
    std::uint32_t seen = roll.load();
    do {
      if ((seen & members) == 0 || (seen & members) >= most_members) return 0;
    } while (!roll.compare_exchange_weak(seen, seen + 1));
    return seen + 1;
  }

  static bool nap_until_called(futex_word& roll, std::uint32_t joined, nanoseconds until) noexcept {
    count(event::parked);
    for (std::uint32_t seen = joined; (seen ^ joined) <= members; seen = roll.load()) {
      if (futex_wait(roll, seen, until) == sleep_end::timed_out) break;
    }
    return true;
  }

  [[nodiscard]] cohort_entry& entry(int domain) const noexcept {
    const std::size_t first = hash_to_byte(reinterpret_cast<std::uintptr_t>(lock_));
    return cohort_entries[(first + static_cast<std::size_t>(domain)) % cohort_entries.size()];
  }

  const void* const lock_;
  futex_word* led_roll_ = nullptr;
  int led_domain_ = 0;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
