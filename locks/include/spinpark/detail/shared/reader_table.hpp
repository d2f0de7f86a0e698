// Where readers count themselves without writing to the lock: a cache line for each thread, and in
// it a slot for each of a few locks. A slot is zero, or
//
//   tag | watched | holds     `holds` read holds, at least one, of the lock that `tag` names
//
// Holds are anonymous, so any thread may remove any of its lock's. Everything is sequentially
// consistent: entering pairs with a writer's scan, and leaving publishes the reader's section.
#pragma once

#include <array>
#include <atomic>
#include <cstddef>
#include <cstdint>

#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// One lock in one epoch. The address tells a copy from its original, and the epoch tells a lock
// from an earlier one at that address, which may have been overwritten while it was held.
struct reader_key {
  reader_key(const void* lock, std::uint32_t of_epoch) noexcept
      : tag((reinterpret_cast<std::uintptr_t>(lock) + of_epoch * scatter) << 8), epoch(of_epoch) {}

  static constexpr std::uint64_t scatter = 0x9e3779b97f4a7c15;

  std::uint64_t tag;
  std::uint32_t epoch;
};

class reader_slot {
 public:
  enum class departure { left, absent, watched };

  // Fails if the slot is another lock's, watched or full.
  bool enter(reader_key key) noexcept {
    std::uint64_t seen = 0;
    if (value_.compare_exchange_strong(seen, key.tag + 1)) return true;
    return seen - key.tag < holds_mask && value_.compare_exchange_strong(seen, seen + 1);
  }

  [[nodiscard]] bool holds(reader_key key) const noexcept { return is_for(value_.load(), key); }

  // Removes a hold, unless a sleeper must be told of that.
  departure leave_unless_watched(reader_key key) noexcept {
    for (std::uint64_t seen = value_.load(); is_for(seen, key);) {
      if ((seen & watched) != 0) return departure::watched;
      if (value_.compare_exchange_weak(seen, one_fewer(seen))) return departure::left;
    }
    return departure::absent;
  }

  bool leave(reader_key key) noexcept {
    return change(key, [](std::uint64_t seen) { return one_fewer(seen); });
  }

  // The mark stays until the slot is empty.
  bool watch(reader_key key) noexcept {
    return change(key, [](std::uint64_t seen) { return seen | watched; });
  }

 private:
  static constexpr std::uint64_t holds_mask = 127;
  static constexpr std::uint64_t watched = 128;

  static bool is_for(std::uint64_t value, reader_key key) noexcept {
    return value - key.tag - 1 < (watched | holds_mask);
  }

  static std::uint64_t one_fewer(std::uint64_t value) noexcept {
    return (value & holds_mask) == 1 ? 0 : value - 1;
  }

  template <class Next>
  bool change(reader_key key, Next next) noexcept {
    for (std::uint64_t seen = value_.load(); is_for(seen, key);) {
      if (value_.compare_exchange_weak(seen, next(seen))) return true;
    }
    return false;
  }

  atomic<std::uint64_t> value_{0};
};

// Zeroed memory is an empty table. `Rows` is prime, so that threads whose stacks are evenly spaced
// all get different rows. The slots open to a lock after `MovesToOpen`: see shared/state.hpp.
template <std::size_t Rows = 251, int MovesToOpen = 24>
class reader_table {
 public:
  static constexpr int moves_to_open = MovesToOpen;

  static std::uint8_t own_row() noexcept {
    static_assert(Rows <= 256);
    return static_cast<std::uint8_t>(static_cast<std::uint32_t>(thread_pointer() >> 12) % Rows);
  }

  reader_slot& own_slot(reader_key key) noexcept { return rows_[own_row()].slot(key); }

  // The first slot that has a hold, or null.
  reader_slot* find(reader_key key) noexcept {
    for (row& next : rows_) {
      if (next.slot(key).holds(key)) return &next.slot(key);
    }
    return nullptr;
  }

  std::uint32_t next_epoch() noexcept { return epochs_.fetch_add(1, std::memory_order_relaxed); }

 private:
  struct alignas(64) row {
    reader_slot& slot(reader_key key) noexcept { return slots[key.epoch % slots.size()]; }

    std::array<reader_slot, 8> slots;
  };

  std::array<row, Rows> rows_;
  atomic<std::uint32_t> epochs_{0};
};

// How a linked lock finds its table. Each library may have a table of its own, so the lock keeps
// to the first that it is given. Tables are never unmapped, and so outlive their libraries.
template <class Table = reader_table<>>
class table_link {
 public:
  using table_type = Table;

  // Only after attach(), which the lock's word publishes.
  [[nodiscard]] Table& table() const noexcept { return *table_.load(std::memory_order_relaxed); }

  // Fails when memory is exhausted.
  bool attach() noexcept {
    if (table_.load() != nullptr) return true;
    if (library_table.load() == nullptr) {
      // The loser of a race keeps its mapping, which is never touched.
      set_once(library_table, static_cast<Table*>(map_memory(sizeof(Table))));
    }
    set_once(table_, library_table.load());
    return table_.load() != nullptr;
  }

  [[gnu::visibility("hidden")]] static inline constinit atomic<Table*> library_table{nullptr};

 private:
  static void set_once(atomic<Table*>& link, Table* table) noexcept {
    Table* none = nullptr;
    link.compare_exchange_strong(none, table);
  }

  atomic<Table*> table_{nullptr};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
