#include <doctest/doctest.h>

#include <map>
#include <utility>

#include <spinpark/detail/cache_domain.hpp>

#include "support/threads.hpp"

TEST_CASE("CPUs have domains once two caches have been seen") {
  spinpark::detail::cache_domains domains;
  domains.note(0, {.id = 6, .most_cpus = 16});
  domains.note(1, {.id = 6, .most_cpus = 16});
  CHECK(domains.domain_of(0) == 0);
  domains.note(300, {.id = 0, .most_cpus = 16});
  CHECK(domains.count() == 2);
  CHECK(domains.domain_of(0) == domains.domain_of(1));
  CHECK(domains.domain_of(0) != 0);
  CHECK(domains.domain_of(300) != 0);
  CHECK(domains.domain_of(300) != domains.domain_of(0));
  CHECK(domains.domain_of(2) == 0);
}

TEST_CASE("a cache for each core is no domain") {
  spinpark::detail::cache_domains domains;
  for (unsigned cpu = 0; cpu < 8; ++cpu) domains.note(cpu, {.id = cpu / 2, .most_cpus = 2});
  CHECK(domains.count() == 1);
  CHECK(domains.domain_of(3) == 0);
}

#if defined(__x86_64__)
TEST_CASE("a CPU's last-level cache is found from each maker's leaves") {
  using leaves = std::map<std::pair<unsigned, unsigned>, spinpark::detail::cpuid_answer>;
  const auto find = [](leaves answers) {
    const auto cache = spinpark::detail::find_last_level_cache([&](unsigned leaf, unsigned index) {
      return answers[{leaf, index}];
    });
    return std::pair(cache.id, cache.most_cpus);
  };
  const auto shared_by = [](unsigned cpus) {
    return spinpark::detail::cpuid_answer{.a = (cpus - 1) << 14 | 3};
  };
  // Intel's second socket.
  CHECK(find({{{0, 0}, {.a = 22}},
              {{0x80000000, 0}, {.a = 0x80000008}},
              {{4, 0}, shared_by(2)},
              {{4, 1}, shared_by(64)},
              {{11, 0}, {.b = 2, .d = 70}}}) == std::pair(1U, 64U));
  // AMD's third chiplet, with six cores in each and only the short APIC id.
  CHECK(find({{{0, 0}, {.a = 13}},
              {{0x80000000, 0}, {.a = 0x8000001f}},
              {{0x8000001d, 0}, shared_by(2)},
              {{0x8000001d, 1}, shared_by(12)},
              {{1, 0}, {.b = 43U << 24}}}) == std::pair(2U, 12U));
  // A hypervisor that hides the caches.
  CHECK(find({{{0, 0}, {.a = 13}}, {{11, 0}, {.b = 2, .d = 70}}}) == std::pair(0U, 0U));
}

TEST_CASE("asking for the running thread's domain notes its CPU") {
  test::wait_until([] {
    spinpark::detail::own_cache_domain();
    return spinpark::detail::machine_domains.has_noted(static_cast<std::size_t>(sched_getcpu()));
  });
  CHECK(spinpark::detail::machine_domains.count() >= 1);
}
#endif
