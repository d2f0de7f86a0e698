// Each thread's list of the locks that it holds, with where it took them. Every lock and unlock
// passes through here, so the usual case is a few loads and stores, with no call.
#pragma once

#include <spinpark/detail/tracing/recording.hpp>

#include "blame.hpp"
#include "threads.hpp"

namespace spinpark::detail::profile {

// A call site that locks too often to be unwound each time. The two words give its return address,
// so a torn entry is only a miss.
//
// It may be in a wrapper, so a hold also takes the next return address, from a known slot of the
// stack. That stays in `callers[0]` as a plain address until resolve_caller() needs it.
struct alignas(16) busy_site {
  static constexpr unsigned slot_shift = 48;

  std::uint64_t check;  // Under the slot: words past the caller's stack pointer, from 1; or zero.
  place where;
};

// The kernel empties it in a child, however that was made, so that the child's first lock takes the
// slow path and finds that its thread's record is the parent's. Hence the whole pages.
alignas(4096) inline constinit std::array<busy_site, 4096> busy_sites{};

// What the file has no place for. The fast path writes none of it.
struct hold_note {
  nanoseconds start;   // Valid if the hold has its callers; zero if unknown.
  std::uint32_t life;  // This and the next are valid while orders are recorded.
  bool has_own_life;
};

inline hold_note& note_of(const live_hold& hold) noexcept {
  constexpr std::size_t places =
      default_capacities[table_of<thread_record>()] * (hold_capacity + 1);
  static constinit std::array<hold_note, places> notes{};
  return notes[reinterpret_cast<std::uintptr_t>(&hold) / sizeof hold % notes.size()];
}

[[gnu::always_inline]] inline std::size_t busy_index(std::uintptr_t return_address) noexcept {
  return return_address % busy_sites.size();
}

[[gnu::always_inline]] inline std::uint64_t hold_word(const void* lock,
                                                      detail::lock_mode mode) noexcept {
  return reinterpret_cast<std::uintptr_t>(lock) | std::uint64_t{static_cast<std::uint8_t>(mode)}
                                                      << live_hold::mode_shift;
}

// The count goes first, so that a signal handler that locks does not use the same entry.
[[gnu::always_inline]] inline live_hold& append_hold(thread_record& record, std::uint32_t count,
                                                     std::uint64_t word, place site) noexcept {
  live_hold& hold = record.holds[count];
  store(record.hold_count, count + 1);
  std::atomic_signal_fence(std::memory_order_seq_cst);
  store(hold.lock, word);
  store(hold.site, site);
  return hold;
}

[[gnu::always_inline]] inline std::uintptr_t read_slot(caller site, std::uint64_t slot) noexcept {
  return slot != 0 ? static_cast<const std::uintptr_t*>(site.stack_pointer)[slot - 1] : 0;
}

[[gnu::always_inline]] inline busy_site read_busy_entry(caller site, std::size_t step) noexcept {
  const busy_site& entry =
      busy_sites[busy_index(reinterpret_cast<std::uintptr_t>(site.return_address) + step)];
  return {load(entry.check), load(entry.where)};
}

// Where the hold goes. Out of range unless `entry` is this site's, and there is a record with room.
[[gnu::always_inline]] inline std::uint32_t next_hold(const busy_site& entry,
                                                      const thread_record* record,
                                                      caller site) noexcept {
  const bool is_own = address_of(entry.check ^ entry.where) ==
                      reinterpret_cast<std::uintptr_t>(site.return_address);
  return record != nullptr && is_own ? load(record->hold_count) : hold_capacity;
}

[[gnu::always_inline]] inline void push_busy(const busy_site& entry, thread_record& record,
                                             std::uint32_t count, std::uint64_t word,
                                             caller site) noexcept {
  append_hold(record, count, word, entry.where).callers[0] =
      read_slot(site, entry.check >> busy_site::slot_shift);
}

[[gnu::always_inline]] inline bool push_quickly(std::uint64_t word, caller site,
                                                thread_record* record = own_record,
                                                std::size_t step = 0) noexcept {
  const busy_site entry = read_busy_entry(site, step);
  const std::uint32_t count = next_hold(entry, record, site);
  if (count >= hold_capacity) [[unlikely]] {
    return false;
  }
  push_busy(entry, *record, count, word, site);
  return true;
}

// Succeeds if this is the thread's latest hold, and nobody has asked about it.
[[gnu::always_inline]] inline bool pop_quickly(const void* lock) noexcept {
  const auto address = reinterpret_cast<std::uintptr_t>(lock);
  thread_record* record = own_record;
  if (record == nullptr) [[unlikely]] {
    return false;
  }
  const std::uint32_t top = load(record->hold_count) - 1;
  constexpr unsigned mode_bits = 64 - live_hold::mode_shift;
  if (top >= hold_capacity || (load(record->holds[top].lock) ^ address) << mode_bits != 0 ||
      load(questions_at(address)) != 0) [[unlikely]] {
    return false;
  }
  store(record->hold_count, top);
  return true;
}

// These serve every case.
void push_hold(std::uint64_t word, caller site, std::uintptr_t fiber) noexcept;
void drop_hold(const void* lock, std::uintptr_t fiber) noexcept;
void convert_hold(const void* lock, detail::lock_mode mode, std::uintptr_t fiber) noexcept;
int release_hold(const void* lock, std::uintptr_t fiber, int (*unlock)(void*), void* context);

// Of the thread's latest hold of that lock.
bool is_held(const void* lock) noexcept;
bool is_held_shared(const void* lock) noexcept;

// Makes a hold from a busy site show its second frame.
void resolve_caller(live_hold& hold) noexcept;

void forget_busy_sites() noexcept;

}  // namespace spinpark::detail::profile
