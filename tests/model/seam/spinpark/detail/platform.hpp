// Stands in for park/include/spinpark/detail/platform.hpp, and puts the engine on the model's
// machine. An atomic has the size and constant initialization of the real one, so layouts hold.
#pragma once

#include <pthread.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <array>
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstring>
#include <ctime>
#include <limits>
#include <type_traits>

#include "machine/machine.hpp"

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

template <class T>
class atomic {
  using order = std::memory_order;
  using site = model::site;
  static constexpr order strongest = std::memory_order_seq_cst;

 public:
  static constexpr bool is_always_lock_free = true;

  constexpr atomic(T value = T()) noexcept : value_(value) {
    if (!std::is_constant_evaluated()) model::construct(self());
  }
  atomic(const atomic&) = delete;
  atomic& operator=(const atomic&) = delete;

  T load(order how = strongest, site where = site()) const noexcept {
    return from_bits(model::load(self(), how, where));
  }
  void store(T value, order how = strongest, site where = site()) noexcept {
    model::store(self(), bits(value), how, where);
  }
  T exchange(T value, order how = strongest, site where = site()) noexcept {
    return modify(model::change::exchange, bits(value), how, where);
  }
  T fetch_add(T value, order how = strongest, site where = site()) noexcept {
    return modify(model::change::add, bits(value), how, where);
  }
  T fetch_sub(T value, order how = strongest, site where = site()) noexcept {
    return modify(model::change::add, -bits(value), how, where);
  }
  T fetch_or(T value, order how = strongest, site where = site()) noexcept {
    return modify(model::change::set_bits, bits(value), how, where);
  }
  T fetch_and(T value, order how = strongest, site where = site()) noexcept {
    return modify(model::change::keep_bits, bits(value), how, where);
  }
  T fetch_xor(T value, order how = strongest, site where = site()) noexcept {
    return modify(model::change::flip_bits, bits(value), how, where);
  }

  T operator++() noexcept { return fetch_add(1) + 1; }
  T operator--() noexcept { return fetch_sub(1) - 1; }
  T operator++(int) noexcept { return fetch_add(1); }

  bool compare_exchange_strong(T& expected, T desired, order success, order failure,
                               site where = site()) noexcept {
    return compare_exchange(expected, desired, /*is_weak=*/false, success, failure, where);
  }
  bool compare_exchange_weak(T& expected, T desired, order success, order failure,
                             site where = site()) noexcept {
    return compare_exchange(expected, desired, /*is_weak=*/true, success, failure, where);
  }
  bool compare_exchange_strong(T& expected, T desired, order how = strongest,
                               site where = site()) noexcept {
    return compare_exchange_strong(expected, desired, how, how, where);
  }
  bool compare_exchange_weak(T& expected, T desired, order how = strongest,
                             site where = site()) noexcept {
    return compare_exchange_weak(expected, desired, how, how, where);
  }

 private:
  static constexpr std::size_t size = sizeof(T);  // NOLINT(bugprone-sizeof-expression): T is one.

  static std::uint64_t bits(T value) noexcept {
    std::uint64_t result = 0;
    std::memcpy(&result, &value, size);
    return result;
  }
  static T from_bits(std::uint64_t value) noexcept {
    T result;
    std::memcpy(&result, &value, size);
    return result;
  }

  [[nodiscard]] model::object self() const noexcept { return {&value_, size}; }

  T modify(model::change change, std::uint64_t operand, order how, site where) noexcept {
    return from_bits(model::modify(self(), change, operand, how, where));
  }

  bool compare_exchange(T& expected, T desired, bool is_weak, order success, order failure,
                        site where) noexcept {
    std::uint64_t seen = bits(expected);
    const bool exchanged =
        model::compare_exchange(self(), seen, bits(desired), is_weak, success, failure, where);
    if (!exchanged) expected = from_bits(seen);
    return exchanged;
  }

  alignas(size) mutable T value_;
};

template <class... Arguments>
long system_call(long number, Arguments... /*arguments*/) {
  return number == SYS_gettid ? model::this_thread() + 1 : -ENOSYS;
}

inline long argument(const void* pointer) noexcept { return reinterpret_cast<long>(pointer); }

// Scenarios may make threads real-time, and forbid what a sandbox would.
inline std::array<int, 8> priority_of_thread{};
inline bool sandbox_is_strict = false;

inline void call_beyond_glibc() noexcept {
  model::check(!sandbox_is_strict, "a confined process made a forbidden call");
}

inline int own_priority() noexcept {
  return priority_of_thread[static_cast<std::size_t>(model::this_thread())];
}

inline int scheduling_priority() noexcept {
  call_beyond_glibc();
  return own_priority();
}

inline void pause_cpu(model::site where = model::site()) noexcept { model::pause(where); }
inline void yield_cpu(model::site where = model::site()) noexcept {
  call_beyond_glibc();
  model::check(own_priority() == 0, "a real-time thread yielded", where);
  model::yield(where);
}

inline std::uintptr_t thread_pointer() noexcept {
  return (static_cast<std::uintptr_t>(model::this_thread()) + 1) << 12;
}

// Scenarios may choose handles, to decide where in the pool each thread looks for a node.
inline std::uintptr_t (*handle_of_thread)(int thread) = nullptr;

inline std::uintptr_t thread_handle() noexcept {
  return handle_of_thread != nullptr ? handle_of_thread(model::this_thread()) : thread_pointer();
}

inline bool is_single_threaded() noexcept { return false; }

using model::map_memory;
using model::nanoseconds;
using model::sleep_end;

inline constexpr nanoseconds microsecond = 1'000;
inline constexpr nanoseconds millisecond = 1'000 * microsecond;
inline constexpr nanoseconds second = 1'000 * millisecond;
inline constexpr nanoseconds end_of_time = model::never;
inline constexpr int all_sleepers = std::numeric_limits<int>::max();

inline nanoseconds now(clockid_t /*clock*/ = CLOCK_MONOTONIC) noexcept { return model::now(); }

enum class futex_table { process, system };

inline model::sleepers sleepers_in(futex_table table) noexcept {
  return table == futex_table::process ? model::sleepers::threads : model::sleepers::crowd;
}

template <class T>
sleep_end futex_wait(const atomic<T>& word, std::uint32_t expected, nanoseconds until = end_of_time,
                     clockid_t /*clock*/ = CLOCK_MONOTONIC,
                     futex_table table = futex_table::process, model::site where = model::site()) {
  return model::futex_wait(&word, expected, until, sleepers_in(table), where);
}

inline sleep_end futex_nap(nanoseconds length) noexcept {
  const atomic<std::uint32_t> unchanging{0};
  return futex_wait(unchanging, 0, now() + length);
}

inline int futex_wake(const void* word, int count, futex_table table = futex_table::process,
                      model::site where = model::site()) noexcept {
  return model::futex_wake(word, count, sleepers_in(table), where);
}

inline bool futex_requeue(const atomic<std::uint32_t>& from, std::uint32_t expected,
                          const atomic<std::uint32_t>& to,
                          model::site where = model::site()) noexcept {
  call_beyond_glibc();
  return model::futex_requeue(&from, expected, &to, where);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
