// What this process knows of its locks, by address: those initialized, named or waited for.
// The table is bounded. A lock that is pushed out and waited for again gets a second record.
#pragma once

#include <spinpark/detail/tracing/recording.hpp>

#include "blame.hpp"

namespace spinpark::detail::profile {

struct alignas(64) known_lock {
  record_id process;  // A fork child keeps the name and the init site, and nothing else.
  record_id record;
  record_id name;
  bool awaits_mark;   // It was named by address alone, so its lack of a mark means nothing.
  std::uint8_t uses;  // Up to two, and only when orders are recorded.
  bool is_binary;     // A private sem_t that started at one, which may serve as a lock.
  blame holders;
  std::uint32_t life;               // As in an ordered_lock.
  pid_t last_taker;                 // If it `is_binary`.
  std::array<place, 9> init_stack;  // Up to the first zero.
};

// Null for an object that has no room for a mark.
const void* mark_of(const void* lock, pthread_type type) noexcept;

record_id intern_init_stack(const known_lock& lock) noexcept;

// Null if unknown. Takes no lock.
known_lock* find_lock(std::uintptr_t address) noexcept;

// For a waiter, which keeps the lock alive. Null if there is no room.
known_lock* enter_lock(const wait_subject& subject) noexcept;

// Creates the record at the first wait, which is from `stack`. Zero if there is no room.
record_id record_of(known_lock& lock, const wait_note& note, record_id stack) noexcept;

void note_init(const void* lock, pthread_type type) noexcept;

// A semaphore has no owner, and its posts are not seen. But while one that serves as a lock is
// empty, its last taker holds it.
void note_semaphore_init(const void* semaphore, bool is_binary) noexcept;
void note_taker(const void* semaphore) noexcept;

void forget_lock(const void* lock) noexcept;
void name_lock(const void* lock, const void* mark, pthread_type type, const char* name) noexcept;

}  // namespace spinpark::detail::profile
