// Each thread's and fiber's record in the live table. Only its owner writes to one, but for the
// `lock` word of a hold, which others may mark or clear.
#pragma once

#include <cstdint>

#include "profile_file.hpp"

namespace spinpark::detail::profile {

inline constexpr std::uint32_t hold_capacity = std::tuple_size_v<decltype(thread_record::holds)>;

// Null until the thread first needs one, and while it forks.
[[gnu::tls_model("initial-exec")]] inline constinit thread_local thread_record* own_record =
    nullptr;

// Gives this process its record. A child gets its own in a fork handler, or else at its first lock.
void enter_first_process() noexcept;

// The record of `fiber`, or for zero of this thread. Null if there is no room.
thread_record* claim_record(std::uintptr_t fiber) noexcept;

// The same, if it has one already.
thread_record* find_record(std::uintptr_t fiber) noexcept;

// A fiber keeps its record only while it holds or waits, since nothing tells us when it ends.
void return_record_if_idle(std::uintptr_t fiber) noexcept;

// Tells this thread from all others, those that have exited included.
std::uint32_t thread_serial() noexcept;

// Between these, other fork handlers cannot write to a record that two processes would share.
void set_record_aside() noexcept;
void take_record_back() noexcept;
void take_record_in_child() noexcept;
bool is_forking() noexcept;

// A lock's holds end with its life. The first reads every record, and the second only this
// thread's.
void end_all_holds(const void* lock) noexcept;
void end_own_holds(const void* lock) noexcept;

// For a robust mutex whose owner has died.
void end_others_holds(const void* lock) noexcept;

inline std::uint32_t holds_in(const thread_record& record) noexcept {
  return std::min(load(record.hold_count), hold_capacity);
}

inline bool lists_hold(const thread_record& record) noexcept {
  return std::any_of(record.holds.begin(), record.holds.begin() + holds_in(record),
                     [](const live_hold& hold) { return load(hold.lock) != 0; });
}

// Visits the holds of `address` throughout this process, until `is_done(hold, lock_word)`.
template <class IsDone>
void search_holds(std::uintptr_t address, IsDone is_done) noexcept {
  for (record_id id = file.used<thread_record>(); id > 0; --id) {
    thread_record& record = *file.find<thread_record>(id);
    if (!is_ready(record) || load(record.process) != file.process()) continue;
    for (std::uint32_t index = holds_in(record); index-- > 0;) {
      const std::uint64_t word = load(record.holds[index].lock);
      if (word % live_hold::watched == address && is_done(record.holds[index], word)) return;
    }
  }
}

}  // namespace spinpark::detail::profile
