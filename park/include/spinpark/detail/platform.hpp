// All that the engine asks of the processor and the kernel. The algorithms reach atomics, futexes,
// clocks and memory only through these names, so replacing this header replaces the machine.
//
// System calls are made directly: libc's wrappers set errno, and may be interposed by code that
// takes locks of its own.
#pragma once

#include <pthread.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <atomic>
#include <cerrno>
#include <cstddef>
#include <cstdint>
#include <cstdlib>
#include <ctime>
#include <limits>
#include <string_view>

#include <spinpark/detail/libc.hpp>
#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

template <class T>
using atomic = std::atomic<T>;

// Returns the kernel's result: a negated error number on failure.
inline long system_call(long number, long a = 0, long b = 0, long c = 0, long d = 0, long e = 0,
                        long f = 0) {
#if defined(__x86_64__)
  register long r10 asm("r10") = d;
  register long r8 asm("r8") = e;
  register long r9 asm("r9") = f;
  asm volatile("syscall"
               : "+a"(number)
               : "D"(a), "S"(b), "d"(c), "r"(r10), "r"(r8), "r"(r9)
               : "rcx", "r11", "memory");
  return number;
#elif defined(__aarch64__)
  register long x8 asm("x8") = number;
  register long x0 asm("x0") = a;
  register long x1 asm("x1") = b;
  register long x2 asm("x2") = c;
  register long x3 asm("x3") = d;
  register long x4 asm("x4") = e;
  register long x5 asm("x5") = f;
  asm volatile("svc 0"
               : "+r"(x0)
               : "r"(x8), "r"(x1), "r"(x2), "r"(x3), "r"(x4), "r"(x5)
               : "memory");
  return x0;
#else
#error "spinpark supports x86-64 and aarch64 Linux"
#endif
}

inline long argument(const void* pointer) noexcept { return reinterpret_cast<long>(pointer); }

// ---- The processor and the running thread

inline void pause_cpu() noexcept {
#if defined(__x86_64__)
  __builtin_ia32_pause();
#else
  asm volatile("isb" ::: "memory");  // `yield` costs nothing on most cores, so it cannot pace.
#endif
}

inline void yield_cpu() noexcept { system_call(SYS_sched_yield); }

// The kernel's order of the running thread: 0 if it is ordinary, 1 to 99 under SCHED_FIFO or
// SCHED_RR, and 100 under SCHED_DEADLINE. If a sandbox refuses the question, it is ordinary.
inline int scheduling_priority() noexcept {
  constexpr long deadline_policy = 6;
  const long policy = system_call(SYS_sched_getscheduler) & ~long{SCHED_RESET_ON_FORK};
  if (policy == deadline_policy) return 100;
  int priority = 0;
  if (policy == SCHED_FIFO || policy == SCHED_RR) {
    system_call(SYS_sched_getparam, 0, argument(&priority));
  }
  return priority;
}

// Distinct for each live thread. Volatile, because a fiber may be on another thread the next time.
inline std::uintptr_t thread_pointer() noexcept {
  std::uintptr_t pointer = 0;
#if defined(__x86_64__)
  asm volatile("mov %%fs:0, %0" : "=r"(pointer));
#else
  asm volatile("mrs %0, tpidr_el0" : "=r"(pointer));
#endif
  return pointer;
}

inline std::uintptr_t thread_handle() noexcept { return pthread_self(); }

inline bool is_single_threaded() noexcept { return SPINPARK_DETAIL_IS_SINGLE_THREADED; }

// Zeroed memory that is never unmapped, or null.
inline void* map_memory(std::size_t bytes) noexcept {
  const long address = system_call(SYS_mmap, 0, static_cast<long>(bytes), PROT_READ | PROT_WRITE,
                                   MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
  return address < 0 ? nullptr : reinterpret_cast<void*>(address);
}

// ---- Clocks

using nanoseconds = std::int64_t;
[[gnu::visibility("hidden")]] inline constexpr nanoseconds microsecond = 1'000;
[[gnu::visibility("hidden")]] inline constexpr nanoseconds millisecond = 1'000'000;
[[gnu::visibility("hidden")]] inline constexpr nanoseconds second = 1'000'000'000;
[[gnu::visibility("hidden")]] inline constexpr nanoseconds end_of_time =
    std::numeric_limits<nanoseconds>::max();

// The preload points this at libc's own function, past interposers that may take locks.
[[gnu::visibility("hidden")]] inline std::atomic<int (*)(clockid_t, timespec*)> clock_reader{
    clock_gettime};

inline nanoseconds now(clockid_t clock = CLOCK_MONOTONIC) noexcept {
  timespec time{};
  clock_reader.load(std::memory_order_relaxed)(clock, &time);
  return time.tv_sec * second + time.tv_nsec;
}

// ---- Futexes. The futex of a 64-bit word is its low half.

static_assert(__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__);

inline constexpr int all_sleepers = std::numeric_limits<int>::max();

enum class sleep_end {
  woken,      // May have used up a wake that was meant for any sleeper.
  disturbed,  // The word had changed, or a signal handler ran.
  timed_out,
};

// Where the kernel lists a sleeper; a wake must name the same table. Since Linux 6.16 a process has
// a small one of its own. The system's is larger, and costs a look-up of the page at each call.
enum class futex_table { process, system };

inline long futex_operation(long operation, futex_table table) noexcept {
  return table == futex_table::process ? operation | FUTEX_PRIVATE_FLAG : operation;
}

// As in glibc. The waiter could otherwise only spin, and nobody would learn why.
[[noreturn, gnu::cold, gnu::noinline]] inline void abort_on_refused_wait() noexcept {
  constexpr std::string_view text =
      "spinpark: the kernel refused a futex wait: the lock is misaligned or unmapped, or a sandbox "
      "forbids the call\n";
  system_call(SYS_write, 2, argument(text.data()), text.size());
  std::abort();
}

// A linked lock's deadlines are by now(), which a tool such as faketime may have moved. So a
// monotonic one goes to the kernel as a delay. A real-time one must stay absolute, to follow
// changes of the clock, and is moved by any difference between the two readings.
#if defined(SPINPARK_DETAIL_PRELOAD)
inline constexpr bool clock_may_be_moved = false;
#else
inline constexpr bool clock_may_be_moved = true;
#endif

inline nanoseconds timeout_for_kernel(nanoseconds until, clockid_t clock) noexcept {
  const nanoseconds before = now(clock);
  const nanoseconds delay = until > before ? until - before : 0;
  if (clock != CLOCK_REALTIME) return delay;
  timespec reading{};
  if (system_call(SYS_clock_gettime, clock, argument(&reading)) != 0) return until;
  const nanoseconds real = reading.tv_sec * second + reading.tv_nsec;
  if (before <= real && real <= now(clock)) return until;
  return delay < end_of_time - real ? real + delay : end_of_time;
}

// Sleeps if the word is `expected`, at most until the absolute time `until` on `clock`.
// Not noexcept: thread cancellation unwinds through it.
template <class T>
sleep_end futex_wait(const atomic<T>& word, std::uint32_t expected, nanoseconds until = end_of_time,
                     clockid_t clock = CLOCK_MONOTONIC, futex_table table = futex_table::process) {
  const bool is_converted = clock_may_be_moved && until != end_of_time;
  const bool is_relative = is_converted && clock != CLOCK_REALTIME;
  if (is_converted) until = timeout_for_kernel(until, clock);
  const timespec time{until / second, until % second};
  const long operation = futex_operation(is_relative ? FUTEX_WAIT : FUTEX_WAIT_BITSET, table) |
                         (clock == CLOCK_REALTIME ? FUTEX_CLOCK_REALTIME : 0);
  const long result =
      system_call(SYS_futex, argument(&word), operation, expected,
                  until == end_of_time ? 0 : argument(&time), 0, FUTEX_BITSET_MATCH_ANY);
  if (result == 0) return sleep_end::woken;
  if (result == -ETIMEDOUT) return sleep_end::timed_out;
  if (result != -EAGAIN && result != -EINTR) abort_on_refused_wait();
  return sleep_end::disturbed;
}

// For a sleep that nobody can end. The time is relative, since now() may have been interposed.
inline sleep_end futex_nap(nanoseconds length) noexcept {
  const std::uint32_t unchanging = 0;
  const timespec time{length / second, length % second};
  const long result =
      system_call(SYS_futex, argument(&unchanging), FUTEX_WAIT_PRIVATE, 0, argument(&time));
  return result == -ETIMEDOUT ? sleep_end::timed_out : sleep_end::disturbed;
}

// Returns how many woke. Only the address is used, so the word may have been freed.
inline int futex_wake(const void* word, int count,
                      futex_table table = futex_table::process) noexcept {
  const long woken =
      system_call(SYS_futex, argument(word), futex_operation(FUTEX_WAKE, table), count);
  return woken > 0 ? static_cast<int>(woken) : 0;
}

// Moves one sleeper, still asleep, from one futex of the process's table to another if `from` is
// `expected`.
inline bool futex_requeue(const atomic<std::uint32_t>& from, std::uint32_t expected,
                          const atomic<std::uint32_t>& to) noexcept {
  return system_call(SYS_futex, argument(&from), FUTEX_CMP_REQUEUE_PRIVATE, 0, 1, argument(&to),
                     expected) > 0;
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
