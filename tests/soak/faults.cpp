#include "faults.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>

#include <spinpark/detail/platform.hpp>

#include "random.hpp"

namespace soak {
namespace {

namespace machine = spinpark::detail;  // The real one: this file is built without the seam.
constexpr auto relaxed = std::memory_order_relaxed;

struct slab {
  std::atomic<std::uintptr_t> begin{0};
  std::atomic<std::size_t> bytes{0};
};

fault_rates rates;
std::uint64_t round_seed = 0;
std::atomic<timers> allowed_timers{timers::all};
std::atomic<std::uint64_t> threads_seeded{0};
std::array<std::atomic<std::uint64_t>, static_cast<std::size_t>(fault::kinds)> totals{};
std::array<slab, 4096> slabs;
std::atomic<std::size_t> slab_count{0};

random& own_random() {
  [[gnu::tls_model("initial-exec")]] static thread_local random choices(
      random(round_seed).next() + (threads_seeded.fetch_add(1, relaxed) << 32));
  return choices;
}

bool strikes(int one_in, fault kind) {
  if (one_in == 0 || !own_random().one_in(one_in)) return false;
  totals[static_cast<std::size_t>(kind)].fetch_add(1, relaxed);
  return true;
}

// Only the offset in the page, which does not change from one run to the next.
bool is_favoured(const void* place) {
  return random(round_seed ^ (reinterpret_cast<std::uintptr_t>(place) % 4096 << 32))
      .one_in(rates.favoured_places);
}

}  // namespace

machine::node_pool* preload_nodes = nullptr;
std::atomic<int>* preload_cpus = nullptr;
machine::statistics* preload_statistics = nullptr;

void begin_faults(std::uint64_t seed, const fault_rates& wanted) noexcept {
  round_seed = seed;
  rates = wanted;
  allowed_timers.store(wanted.allowed, relaxed);
}

void allow_all_timers() noexcept { allowed_timers.store(timers::all, relaxed); }

void record(fault injected) noexcept {
  totals[static_cast<std::size_t>(injected)].fetch_add(1, relaxed);
}

std::uint64_t total(fault injected) noexcept {
  return totals[static_cast<std::size_t>(injected)].load(relaxed);
}

void nap(std::chrono::nanoseconds length) {
  const std::atomic<std::uint32_t> unchanging{0};
  machine::futex_wait(unchanging, 0, machine::now() + length.count());
}

void maybe_delay() {
  if (!strikes(is_favoured(__builtin_return_address(0)) ? 2 : rates.delay, fault::delay)) return;
  random& choices = own_random();
  if (strikes(rates.stall, fault::stall)) {
    nap(stall_length);
  } else if (choices.one_in(4)) {
    nap(std::chrono::microseconds(choices.below(100)));
  } else if (choices.one_in(8)) {
    machine::yield_cpu();
  } else {
    for (int pauses = choices.below(200); pauses > 0; --pauses) machine::pause_cpu();
  }
}

bool returns_spuriously() { return strikes(rates.spurious_return, fault::spurious_return); }

bool wake_up_is_lost() noexcept { return rates.loses_wake_ups; }

bool timer_may_fire(const void* word, std::int64_t nanoseconds_left) {
  const timers allowed = allowed_timers.load(relaxed);
  return allowed == timers::all ||
         std::chrono::nanoseconds(nanoseconds_left) <= longest_timed_wait ||
         (allowed == timers::not_on_nodes &&
          !is_in_wait_node(reinterpret_cast<std::uintptr_t>(word)));
}

bool mapping_fails() noexcept { return strikes(rates.failed_mapping, fault::failed_mapping); }

// A slab of nodes is a power of two in size, and a reader table is not.
void note_mapping(const void* memory, std::size_t bytes) noexcept {
  if (memory != nullptr && std::has_single_bit(bytes)) note_nodes(memory, bytes);
}

void note_nodes(const void* memory, std::size_t bytes) noexcept {
  const std::size_t index = slab_count.fetch_add(1, relaxed);
  if (index >= slabs.size()) return;
  slabs[index].begin.store(reinterpret_cast<std::uintptr_t>(memory), relaxed);
  slabs[index].bytes.store(bytes, relaxed);
}

bool is_in_wait_node(std::uintptr_t address) {
  const std::size_t count = std::min(slab_count.load(relaxed), slabs.size());
  return std::any_of(slabs.begin(), slabs.begin() + count, [&](const slab& each) {
    return address - each.begin.load(relaxed) < each.bytes.load(relaxed);
  });
}

}  // namespace soak
