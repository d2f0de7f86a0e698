// The mapped profile, and this process's record in it. Anything may overwrite the file, so no
// value read from it is used as an index unchecked.
#pragma once

#include <cstddef>
#include <cstdint>
#include <tuple>
#include <type_traits>

#include "format.hpp"

namespace spinpark::detail::profile {

// The recorder's data orders nothing of the program's, so these are relaxed.
template <class T>
T load(const T& field) noexcept {
  return __atomic_load_n(&field, __ATOMIC_RELAXED);
}

template <class T>
void store(T& field, std::type_identity_t<T> value) noexcept {
  __atomic_store_n(&field, value, __ATOMIC_RELAXED);
}

// Returns the old value.
template <class T>
T add(T& field, std::type_identity_t<T> amount) noexcept {
  return __atomic_fetch_add(&field, amount, __ATOMIC_RELAXED);
}

template <class T>
bool replace(T& field, std::type_identity_t<T> expected, std::type_identity_t<T> desired) noexcept {
  return __atomic_compare_exchange_n(&field, &expected, desired, false, __ATOMIC_ACQ_REL,
                                     __ATOMIC_RELAXED);
}

template <class T>
void raise_to(T& field, std::type_identity_t<T> value) noexcept {
  for (T seen = load(field); seen < value && !replace(field, seen, value);) seen = load(field);
}

// Release: pairs with is_ready(), here or in a reader.
template <class Record>
void publish(Record& record) noexcept {
  __atomic_store_n(&record.ready, 1, __ATOMIC_RELEASE);
}

template <class Record>
bool is_ready(const Record& record) noexcept {
  return __atomic_load_n(&record.ready, __ATOMIC_ACQUIRE) == 1;
}

// The high bits are the best mixed.
constexpr std::uint64_t mix(std::uint64_t hash, std::uint64_t value) noexcept {
  return (std::rotl(hash, 29) ^ value) * 0x9e37'79b9'7f4a'7c15;
}

template <class Record, std::size_t Position = 0>
constexpr std::size_t table_of() noexcept {
  using records = std::tuple<process_record, module_record, stack_record, name_record, lock_record,
                             waiter_record, holder_record, timeline_record, thread_record,
                             task_record, remark_record, order_record>;
  if constexpr (std::is_same_v<Record, std::tuple_element_t<Position, records>>) {
    return Position;
  } else {
    return table_of<Record, Position + 1>();
  }
}

class profile_file {
 public:
  // Says why on stderr if it fails.
  bool open(const char* path) noexcept;

  // Returns why it cannot, or null.
  const char* map(long descriptor) noexcept;

  // Gives this process a new record: at start-up, and in a fork child.
  void enter_process() noexcept;

  [[nodiscard]] record_id process() const noexcept { return process_; }
  [[nodiscard]] header& head() const noexcept { return *header_; }
  [[nodiscard]] losses& lost() const noexcept { return header_->lost; }

  template <class Record>
  [[nodiscard]] std::uint32_t capacity() const noexcept {
    return capacity_[table_of<Record>()];
  }

  template <class Record>
  [[nodiscard]] std::uint32_t used() const noexcept {
    return std::min(load(header_->used[table_of<Record>()]), capacity<Record>());
  }

  // Null for zero, or for an id that is out of range.
  template <class Record>
  [[nodiscard]] Record* find(record_id id) const noexcept {
    if (id - 1 >= capacity<Record>()) return nullptr;
    return reinterpret_cast<Record*>(tables_[table_of<Record>()]) + (id - 1);
  }

  // Adds a record, which `fill` gets zeroed. Returns zero, and counts it, if there is no room.
  template <class Record, class Fill>
  record_id create(Fill fill) noexcept {
    const record_id id = allocate(table_of<Record>());
    if (auto* record = find<Record>(id)) {
      fill(*record);
      if constexpr (requires { record->ready; }) publish(*record);
    }
    return id;
  }

  // The record with this hash that `matches`, made by `fill` if this process knows of none.
  template <class Record, class Matches, class Fill>
  record_id intern(std::uint64_t hash, Matches matches, Fill fill) noexcept {
    hash = mix(hash, table_of<Record>());
    const std::uint64_t tag = hash >> id_bits << id_bits;
    record_id created = 0;
    for (std::size_t probe = 0; probe < longest_probe; ++probe) {
      // The first probes stay in a few pages, so that a small profile costs few page faults.
      const unsigned bits = probe < near_probes ? near_bits : index_bits;
      std::uint64_t& slot = index_[((hash >> (64 - bits)) + probe) % index_.size()];
      if (load(slot) == 0) {
        if (created == 0) created = create<Record>(fill);
        if (created == 0 || replace(slot, 0, tag | created)) return created;
      }
      const std::uint64_t id = __atomic_load_n(&slot, __ATOMIC_ACQUIRE) ^ tag;
      const Record* known = id >> id_bits == 0 ? find<Record>(static_cast<record_id>(id)) : nullptr;
      if (known != nullptr && matches(*known)) return static_cast<record_id>(id);
    }
    return created != 0 ? created : create<Record>(fill);
  }

  // If `address` is in the file, puts private memory in the file's place.
  bool abandon_if_at(const void* address) noexcept;

 private:
  static constexpr unsigned id_bits = 24;
  static constexpr unsigned index_bits = 18;
  static constexpr unsigned near_bits = 12;
  static constexpr std::size_t near_probes = 4;
  static constexpr std::size_t longest_probe = 64;

  record_id allocate(std::size_t which) noexcept;

  header* header_ = nullptr;
  std::uint64_t size_ = 0;
  table_sizes capacity_{};
  std::array<char*, table_count> tables_{};
  record_id process_ = 0;
  bool is_abandoned_ = false;
  // A hash over an id. A fork child inherits it, and the ids stay good.
  std::array<std::uint64_t, std::size_t{1} << index_bits> index_{};
};

inline constinit profile_file file;

}  // namespace spinpark::detail::profile
