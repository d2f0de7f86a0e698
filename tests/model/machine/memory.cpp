// Atomics, plain variables, and freed and mapped memory.
#include <algorithm>
#include <array>
#include <cstring>
#include <utility>

#include "threads.hpp"

extern "C" char etext, end;  // The program's static data lies between these.

namespace model {
namespace {

struct moment {
  int thread = 0;
  std::size_t timestamp = 0;

  static moment now() { return {the_world.current, relacy::new_timestamp()}; }
  [[nodiscard]] bool happened_before() const { return relacy::has_seen(thread, timestamp); }
};

// Made at first touch from what the memory holds, so zeroed and constant-initialized objects work.
struct cell {
  object at{};
  rl::atomic_data* atomic = nullptr;
  rl::var_data* variable = nullptr;
  std::uint64_t first_value = 0;
  unsigned latest = relacy::initial_store;
  std::array<std::uint64_t, relacy::stores_kept> values{};
  std::array<std::uint64_t, relacy::stores_kept> histories{};  // Of each store's thread.
  nanoseconds latest_time = 0;
  unsigned fresh_stores = 0;  // How many were made at that time.
  std::array<std::size_t, relacy::few_threads> last_access{};
  moment construction;
  moment latest_store;
};

constexpr std::size_t cell_slots = std::size_t{1} << 15;
std::vector<cell> cells;
std::array<std::uint16_t, cell_slots> cell_numbers;  // Open addressing; zero is an empty slot.
std::vector<std::size_t> used_slots;
std::vector<object> retired;

alignas(4096) std::array<std::byte, std::size_t{1} << 20> mappable;
std::size_t mapped_bytes = 0;
bool mapping_fails = false;
void (*mapped_watcher)(const void*, std::uint64_t) = nullptr;

bool contains(object memory, const void* address) {
  return reinterpret_cast<std::uintptr_t>(address) -
             reinterpret_cast<std::uintptr_t>(memory.address) <
         memory.size;
}

std::uint64_t peek(object at) {
  if (at.size == 8) return *static_cast<const volatile std::uint64_t*>(at.address);
  if (at.size == 4) return *static_cast<const volatile std::uint32_t*>(at.address);
  if (at.size == 2) return *static_cast<const volatile std::uint16_t*>(at.address);
  return *static_cast<const volatile std::uint8_t*>(at.address);
}

void poke(object at, std::uint64_t value) {
  std::memcpy(const_cast<void*>(at.address), &value, at.size);
}

cell& find_cell(object at) {
  std::size_t slot = mix(0, reinterpret_cast<std::uintptr_t>(at.address)) % cell_slots;
  for (; cell_numbers[slot] != 0; slot = (slot + 1) % cell_slots) {
    cell& found = cells[cell_numbers[slot] - 1U];
    if (found.at.address == at.address) return found;
  }
  check(cells.size() < cell_slots / 2, "the scenario touches too many atomics");
  cells.reserve(cell_slots / 2);  // References to cells stay valid.
  cells.push_back({.at = at, .first_value = peek(at)});
  cell_numbers[slot] = static_cast<std::uint16_t>(cells.size());
  used_slots.push_back(slot);
  return cells.back();
}

cell& touch(object at, site where) {
  for (const object& freed : retired) {
    check(!contains(freed, at.address), "touch after free", where);
  }
  cell& touched = find_cell(at);
  touched.last_access[static_cast<std::size_t>(the_world.current)] = relacy::new_timestamp();
  return touched;
}

cell& touch_atomic(object at, site where) {
  cell& touched = touch(at, where);
  check(touched.construction.happened_before(), "data race with an atomic's construction", where);
  if (touched.atomic == nullptr) {
    touched.atomic = relacy::new_atomic();
    touched.latest = relacy::initial_store;
    touched.values[touched.latest] = peek(touched.at);
  }
  return touched;
}

std::uint64_t read(const cell& source, unsigned store) {
  the_world.observe(source.histories[store]);
  return source.values[store];
}

void write(cell& target, unsigned store, std::uint64_t value) {
  if (mapped_watcher != nullptr && contains({mappable.data(), mapped_bytes}, target.at.address)) {
    the_world.is_peeking = true;
    mapped_watcher(target.at.address, value);
    the_world.is_peeking = false;
  }
  the_world.observe(target.histories[target.latest] + static_cast<std::uint64_t>(the_world.clock));
  if (std::exchange(target.latest_time, the_world.clock) != the_world.clock)
    target.fresh_stores = 0;
  ++target.fresh_stores;
  the_world.pauses_since_write = 0;
  poke(target.at, value);
  target.latest = store;
  target.values[store] = peek(target.at);
  target.histories[store] = the_world.self().history;
}

std::uint64_t changed(std::uint64_t value, change how, std::uint64_t operand) {
  switch (how) {
    case change::add: return value + operand;
    case change::set_bits: return value | operand;
    case change::keep_bits: return value & operand;
    case change::flip_bits: return value ^ operand;
    default: return operand;
  }
}

}  // namespace

void construct(object atomic) {
  if (the_world.is_peeking) return;
  std::erase_if(retired, [&](object freed) { return contains(freed, atomic.address); });
  cell& made = find_cell(atomic);
  made = {.at = atomic, .first_value = made.first_value, .construction = moment::now()};
}

std::uint64_t load(object atomic, std::memory_order order, site where) {
  if (the_world.is_peeking) return peek(atomic);
  step(where);
  const cell& source = touch_atomic(atomic, where);
  // A store reaches every thread in finite time: here, by the next jump of the clock.
  the_world.missable_stores = source.latest_time == the_world.clock ? source.fresh_stores : 0;
  const unsigned store = relacy::load(source.atomic, order);
  trace(store == source.latest ? "load" : "STALE load", atomic.address, source.values[store],
        where);
  return read(source, store);
}

void store(object atomic, std::uint64_t value, std::memory_order order, site where) {
  if (the_world.is_peeking) return poke(atomic, value);
  step(where);
  trace("store", atomic.address, value, where);
  cell& target = touch_atomic(atomic, where);
  target.latest_store = moment::now();
  write(target, relacy::store(target.atomic, order), value);
}

std::uint64_t modify(object atomic, change how, std::uint64_t operand, std::memory_order order,
                     site where) {
  if (the_world.is_peeking) {
    const std::uint64_t before = peek(atomic);
    poke(atomic, changed(before, how, operand));
    return before;
  }
  step(where);
  cell& target = touch_atomic(atomic, where);
  const std::uint64_t before = peek(atomic);
  trace("modify to", atomic.address, changed(before, how, operand), where);
  write(target, relacy::modify(target.atomic, order), changed(before, how, operand));
  return before;
}

bool compare_exchange(object atomic, std::uint64_t& expected, std::uint64_t desired, bool is_weak,
                      std::memory_order success, std::memory_order failure, site where) {
  if (the_world.is_peeking) {
    const bool matches = std::exchange(expected, peek(atomic)) == peek(atomic);
    if (matches) poke(atomic, desired);
    return matches;
  }
  step(where);
  cell& target = touch_atomic(atomic, where);
  if (peek(atomic) != expected || (is_weak && deviates())) {
    expected = read(target, relacy::load_latest(target.atomic, failure));
    trace("exchange fails on", atomic.address, expected, where);
    return false;
  }
  trace("exchange to", atomic.address, desired, where);
  write(target, relacy::modify(target.atomic, success), desired);
  return true;
}

// The kernel reads the latest value: its barriers order the read against every waker's store.
std::uint32_t read_futex_word(const void* word, site where) {
  const cell& source = touch_atomic({word, sizeof(std::uint32_t)}, where);
  return static_cast<std::uint32_t>(
      read(source, relacy::load_latest(source.atomic, std::memory_order_relaxed)));
}

void access_plain(const void* variable, bool writes, site where) {
  if (the_world.is_peeking) return;
  trace(writes ? "plain write" : "plain read", variable, 0, where);
  cell& accessed = touch({variable, 1}, where);
  if (accessed.variable == nullptr) accessed.variable = relacy::new_variable();
  check(relacy::access_is_race_free(accessed.variable, writes), "data race", where);
  the_world.observe(accessed.histories[0]);
  if (writes) accessed.histories[0] = the_world.self().history;
}

void retire(object memory, site where) {
  trace("free", memory.address, memory.size, where);
  for (const cell& inside : cells) {
    if (!contains(memory, inside.at.address)) continue;
    for (int thread = 0; thread < relacy::few_threads; ++thread) {
      check(relacy::has_seen(thread, inside.last_access[static_cast<std::size_t>(thread)]),
            "touch after free: an earlier access is not ordered before the free", where);
    }
  }
  retired.push_back(memory);
}

void* map_memory(std::size_t bytes) {
  if (mapping_fails) return nullptr;
  if (!the_world.is_peeking) the_world.sequence(bytes);
  const std::size_t start = std::exchange(mapped_bytes, mapped_bytes + (bytes + 63) / 64 * 64);
  check(mapped_bytes <= mappable.size(), "the scenario maps too much memory");
  return &mappable[start];
}

bool latest_store_happened_before(object atomic) {
  return find_cell(atomic).latest_store.happened_before();
}

void refuse_to_map_memory() { mapping_fails = true; }

void watch_mapped_memory(void (*watcher)(const void*, std::uint64_t)) { mapped_watcher = watcher; }

// Puts static atomics back as they were, so that every execution starts in a new process.
void forget_memory() {
  const object statics{&etext, static_cast<std::size_t>(&end - &etext)};
  for (const cell& used : cells) {
    if (contains(statics, used.at.address) && peek(used.at) != used.first_value) {
      poke(used.at, used.first_value);
    }
  }
  for (const std::size_t slot : used_slots) cell_numbers[slot] = 0;
  std::fill_n(mappable.begin(), mapped_bytes, std::byte{0});
  cells.clear();
  used_slots.clear();
  retired.clear();
  mapped_bytes = 0;
  mapping_fails = false;
  mapped_watcher = nullptr;
}

}  // namespace model
