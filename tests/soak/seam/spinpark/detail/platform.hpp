// The real platform, with faults: it comes first on the soak's include path. Every atomic operation
// and futex call may be delayed, so every gap between two of them is a race window.
#pragma once

#include <spinpark/version.hpp>

#define detail machine
#include_next <spinpark/detail/platform.hpp>
#undef detail

#include "soak/faults.hpp"

namespace spinpark::inline SPINPARK_ABI::detail {

using namespace machine;  // For all that is not declared again here.

// Inlined, so that each use is a place of its own to soak::maybe_delay().
#define SOAK_DELAYED(operation)                                               \
  template <class... Arguments>                                               \
  [[gnu::always_inline]] auto operation(Arguments&&... arguments) noexcept {  \
    soak::maybe_delay();                                                      \
    return std::atomic<T>::operation(static_cast<Arguments&&>(arguments)...); \
  }
#define SOAK_DELAYED_WITH_VALUE(operation)                                     \
  [[gnu::always_inline]] auto operation(                                       \
      T value, std::memory_order order = std::memory_order_seq_cst) noexcept { \
    soak::maybe_delay();                                                       \
    return std::atomic<T>::operation(value, order);                            \
  }

template <class T>
struct atomic : std::atomic<T> {
  using std::atomic<T>::atomic;
  using std::atomic<T>::operator=;

  [[gnu::always_inline]] T load(
      std::memory_order order = std::memory_order_seq_cst) const noexcept {
    soak::maybe_delay();
    return std::atomic<T>::load(order);
  }
  SOAK_DELAYED_WITH_VALUE(store)
  SOAK_DELAYED_WITH_VALUE(exchange)
  SOAK_DELAYED_WITH_VALUE(fetch_add)
  SOAK_DELAYED_WITH_VALUE(fetch_sub)
  SOAK_DELAYED_WITH_VALUE(fetch_and)
  SOAK_DELAYED_WITH_VALUE(fetch_or)
  SOAK_DELAYED(compare_exchange_weak)
  SOAK_DELAYED(compare_exchange_strong)
};

#undef SOAK_DELAYED
#undef SOAK_DELAYED_WITH_VALUE

inline void* map_memory(std::size_t bytes) noexcept {
  if (soak::mapping_fails()) return nullptr;
  void* memory = machine::map_memory(bytes);
  soak::note_mapping(memory, bytes);
  return memory;
}

// Declared again, or an argument of this type would find the machine's functions as well as these.
enum class futex_table { process, system };

// A spurious return comes in place of a sleep and never ends one, so it hides no lost wake-up.
template <class T>
sleep_end futex_wait(const atomic<T>& word, std::uint32_t expected, nanoseconds until = end_of_time,
                     clockid_t clock = CLOCK_MONOTONIC, futex_table table = futex_table::process) {
  soak::maybe_delay();
  if (soak::returns_spuriously()) return sleep_end::woken;
  if (until != end_of_time && !soak::timer_may_fire(&word, until - now(clock))) until = end_of_time;
  return machine::futex_wait(word, expected, until, clock,
                             static_cast<machine::futex_table>(table));
}

[[gnu::always_inline]] inline int futex_wake(const void* word, int count,
                                             futex_table table = futex_table::process) noexcept {
  soak::maybe_delay();
  return soak::wake_up_is_lost()
             ? 1
             : machine::futex_wake(word, count, static_cast<machine::futex_table>(table));
}

[[gnu::always_inline]] inline bool futex_requeue(const atomic<std::uint32_t>& from,
                                                 std::uint32_t expected,
                                                 const atomic<std::uint32_t>& to) noexcept {
  soak::maybe_delay();
  return machine::futex_requeue(from, expected, to);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
