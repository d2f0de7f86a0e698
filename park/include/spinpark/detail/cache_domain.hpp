// Which last-level cache the running thread is behind. Each CPU is asked the first time that a
// waiter runs on it, since reading the kernel's files would slow start-up, or trip a sandbox later.
// Only x86 processors tell.
#pragma once

#include <sched.h>
#include <array>
#include <atomic>
#include <bit>
#include <cerrno>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/confinement.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

struct last_level_cache {
  unsigned id = 0;
  unsigned most_cpus = 0;  // That can share it. Zero if the processor does not say.
};

class cache_domains {
 public:
  // From 1. Zero until two domains have been seen, or if the CPU has not been noted.
  [[nodiscard]] int domain_of(std::size_t cpu) const noexcept {
    return count() > 1 ? of_cpu_[cpu % most_cpus].load(relaxed) : 0;
  }

  [[nodiscard]] int count() const noexcept { return std::popcount(seen_.load(relaxed)); }

  [[nodiscard]] bool has_noted(std::size_t cpu) const noexcept {
    return of_cpu_[cpu % most_cpus].load(relaxed) != 0;
  }

  // Hypervisors often give each CPU or core a cache of its own, which says nothing of the host.
  void note(std::size_t cpu, last_level_cache cache) noexcept {
    const unsigned index = cache.most_cpus >= 4 ? cache.id % 64 : 0;
    of_cpu_[cpu % most_cpus].store(static_cast<std::uint8_t>(index + 1), relaxed);
    seen_.fetch_or(std::uint64_t{1} << index, relaxed);
  }

 private:
  static constexpr std::memory_order relaxed = std::memory_order_relaxed;
  static constexpr std::size_t most_cpus = 1024;

  std::atomic<std::uint64_t> seen_{0};
  std::array<std::atomic<std::uint8_t>, most_cpus> of_cpu_{};
};

[[gnu::visibility("hidden")]] inline constinit cache_domains machine_domains;

#if defined(__x86_64__)

struct cpuid_answer {
  unsigned a = 0;
  unsigned b = 0;
  unsigned c = 0;
  unsigned d = 0;
};

// Not <cpuid.h>, whose macros would reach every program that includes ours.
inline cpuid_answer cpuid(unsigned leaf, unsigned index) noexcept {
  cpuid_answer got;
  asm volatile("cpuid"
               : "=a"(got.a), "=b"(got.b), "=c"(got.c), "=d"(got.d)
               : "a"(leaf), "c"(index));
  return got;
}

// The CPUs of one cache differ only in the low bits of their APIC ids. `ask` is as cpuid().
template <class Ask>
last_level_cache find_last_level_cache(Ask ask) noexcept {
  constexpr unsigned extended_leaves = 0x80000000;
  constexpr unsigned intel_caches = 4;
  constexpr unsigned amd_caches = extended_leaves + 0x1d;
  constexpr unsigned topology = 11;
  constexpr unsigned most_caches = 8;
  if (ask(0, 0).a < topology) return {};
  const unsigned caches = ask(extended_leaves, 0).a >= amd_caches ? amd_caches : intel_caches;
  unsigned most_cpus = 0;
  for (unsigned index = 0; index < most_caches; ++index) {
    const unsigned cache = ask(caches, index).a;
    if ((cache & 31) == 0) break;
    most_cpus = (cache >> 14 & 4095) + 1;
  }
  if (most_cpus == 0) return {};
  const cpuid_answer thread = ask(topology, 0);
  const unsigned apic_id = thread.b != 0 ? thread.d : ask(1, 0).b >> 24;
  return {apic_id >> std::bit_width(most_cpus - 1), most_cpus};
}

// Negative if unknown. Not `rdtscp`, which Valgrind advertises on processors that lack it.
inline int own_cpu() noexcept {
  // With neither rseq nor a vDSO it is a system call.
  if (is_confined.load(std::memory_order_relaxed)) return -1;
  const int error = errno;
  const int cpu = sched_getcpu();
  errno = error;
  return cpu;
}

// As cache_domains::domain_of(). The thread may have moved on by the time that it returns.
inline int own_cache_domain() noexcept {
  const int cpu = own_cpu();
  if (cpu < 0) return 0;
  const auto index = static_cast<std::size_t>(cpu);
  if (!machine_domains.has_noted(index)) {
    const last_level_cache cache = find_last_level_cache(cpuid);
    if (own_cpu() == cpu) machine_domains.note(index, cache);
  }
  return machine_domains.domain_of(index);
}

#else

inline int own_cache_domain() noexcept { return 0; }

#endif

// Of those seen so far, the caller's included.
inline int count_cache_domains() noexcept {
  return own_cache_domain() != 0 ? machine_domains.count() : 1;
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
