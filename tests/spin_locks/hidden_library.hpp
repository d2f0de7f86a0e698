// A library with its own copy of the spin locks' code and node pool.
#pragma once

#include <array>
#include <cstddef>
#include <type_traits>

#include <spinpark/spin_locks.hpp>

#define EVERY_SPIN_LOCK                                                                           \
  spinpark::tas_lock, spinpark::ttas_lock, spinpark::backoff_lock, spinpark::ticket_lock,         \
      spinpark::array_lock<>, spinpark::clh_lock, spinpark::mcs_lock, spinpark::clh_timeout_lock, \
      spinpark::composite_lock

namespace test {

template <class... Types>
struct type_list {
  template <class Wanted>
  static constexpr std::size_t index_of() {
    constexpr std::array matches{std::is_same_v<Wanted, Types>...};
    std::size_t index = 0;
    while (!matches.at(index)) ++index;
    return index;
  }
};

// One for each type in EVERY_SPIN_LOCK. It locks, and says whether it sees the caller as holder.
using lock_entries = std::array<bool (*)(void* lock), 9>;
[[gnu::visibility("default")]] extern const lock_entries lock_in_library;

}  // namespace test
