// Stands in for park/include/spinpark/detail/platform.hpp, and puts the engine on the simulated
// machine.
#pragma once

#include <pthread.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <cerrno>
#include <cstdlib>
#include <ctime>

#include <spinpark/version.hpp>

#include "machine/machine.hpp"

namespace spinpark::inline SPINPARK_ABI::detail {

using simulator::all_sleepers;
using simulator::atomic;
using simulator::futex_table;
using simulator::futex_wake;
using simulator::sleep_end;

template <class... Arguments>
long system_call(long number, Arguments... /*arguments*/) {
  simulator::empty_system_call();
  return number == SYS_gettid ? simulator::this_thread() + 1 : -ENOSYS;
}

inline long argument(const void* pointer) noexcept { return reinterpret_cast<long>(pointer); }

// ---- The processor and the running thread

inline void pause_cpu() noexcept { simulator::pause(); }
inline void yield_cpu() noexcept { simulator::yield(); }

inline int scheduling_priority() noexcept {
  simulator::empty_system_call();
  return 0;
}

// Each thread has a page here, and locks/engine.cpp puts its id there. The address is fixed because
// the engine hashes it, and runs must repeat.
inline constexpr std::uintptr_t thread_pages = std::uintptr_t{1} << 36;
inline constexpr std::uintptr_t thread_page_size = 4096;

inline std::uintptr_t thread_pointer() noexcept {
  return thread_pages + static_cast<std::uintptr_t>(simulator::this_thread()) * thread_page_size;
}

inline std::uintptr_t thread_handle() noexcept { return thread_pointer(); }
inline bool is_single_threaded() noexcept { return false; }

inline void* map_memory(std::size_t bytes) noexcept {
  void* memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  return memory != MAP_FAILED ? memory : nullptr;
}

// ---- Clocks

using nanoseconds = std::int64_t;
inline constexpr nanoseconds microsecond = 1'000;
inline constexpr nanoseconds millisecond = 1'000'000;
inline constexpr nanoseconds second = 1'000'000'000;
inline constexpr nanoseconds end_of_time = std::numeric_limits<nanoseconds>::max();
inline constexpr nanoseconds time_at_boot = 100 * second;

inline nanoseconds now(clockid_t /*clock*/ = CLOCK_MONOTONIC) noexcept {
  return time_at_boot + static_cast<nanoseconds>(simulator::read_clock());
}

// ---- Futexes

template <class T>
sleep_end futex_wait(const atomic<T>& word, std::uint32_t expected, nanoseconds until = end_of_time,
                     clockid_t /*clock*/ = CLOCK_MONOTONIC,
                     futex_table table = futex_table::process) {
  return simulator::futex_wait(
      static_cast<const void*>(&word), expected,
      until == end_of_time ? simulator::never : static_cast<double>(until - time_at_boot), table);
}

inline sleep_end futex_nap(nanoseconds length) noexcept {
  const std::uint32_t unchanging = 0;
  return simulator::futex_wait(&unchanging, 0, simulator::elapsed() + static_cast<double>(length));
}

// Returns how many it moved.
inline int futex_requeue(const atomic<std::uint32_t>& from, std::uint32_t expected,
                         const atomic<std::uint32_t>& to, int count = 1) noexcept {
  return simulator::futex_requeue(&from, expected, &to, count);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
