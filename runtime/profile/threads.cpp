#include "threads.hpp"

#include <unistd.h>
#include <utility>

#include "../preload/settings.hpp"
#include "holds.hpp"

namespace spinpark::detail::profile {
namespace {

struct thread_state {
  std::uint32_t serial = 0;
  record_id process = 0;       // Of `own_record`.
  nanoseconds next_claim = 0;  // After a refusal, since a search of the whole table is slow.
  bool is_forking = false;
  thread_record* set_aside = nullptr;
  thread_record* copy_for_child = nullptr;
};

[[gnu::tls_model("initial-exec")]] constinit thread_local thread_state self;

// The kernel empties it in a child, even one that ran no fork handlers.
struct alignas(4096) {
  bool has_own_record;
} constinit this_process{};

// glibc gives a new thread the stack, and so the thread pointer, of one that has ended.
record_id& last_record_at(std::uintptr_t pointer) noexcept {
  static constinit std::array<record_id, 1024> records{};
  return records[mix(0, pointer) >> 54];
}

// No destructor runs after a thread's last lock, and a sandbox may trap any call that would ask the
// kernel. So it is the watcher that says which are gone, but for the cases that we can see.
bool is_abandoned(const thread_record& record, bool is_desperate) noexcept {
  if (load(record.reusable) == std::uint64_t{load(record.serial)} + 1) return true;
  if (load(record.process) == file.process()) {
    return &record != own_record && load(record.tid) != 0 &&
           load(record.thread_pointer) == thread_pointer() && !lists_hold(record);
  }
  const auto* process = file.find<process_record>(load(record.process));
  return is_desperate && process != nullptr && load(process->end) != 0;
}

bool take_over(thread_record& record, bool is_desperate) noexcept {
  constexpr std::uint32_t changing_hands = 2;
  const std::uint32_t serial = load(record.serial);
  // A wait that its process's death cut short is worth keeping while there is other room.
  if (!is_ready(record) || (!is_desperate && load(record.sequence) % 2 != 0) ||
      !is_abandoned(record, is_desperate) || !replace(record.ready, 1, changing_hands)) {
    return false;
  }
  if (load(record.serial) == serial) return true;
  publish(record);  // Another thread took it between our look and our exchange.
  return false;
}

thread_record* reuse_record(std::uint32_t tries, bool is_desperate) noexcept {
  const std::uint32_t used = file.used<thread_record>();
  for (tries = std::min(tries, used); tries > 0; --tries) {
    thread_record& record = *file.find<thread_record>(add(file.head().thread_cursor, 1) % used + 1);
    if (take_over(record, is_desperate)) return &record;
  }
  return nullptr;
}

thread_record* new_record(pid_t thread) noexcept {
  if (file.process() == 0 || self.is_forking || now() < self.next_claim) return nullptr;
  const auto fill = [&](thread_record& record) {
    store(record.process, file.process());
    store(record.tid, thread);
    store(record.serial, add(file.head().thread_serial, 1) + 1);
    store(record.fiber, 0);
    store(record.thread_pointer, thread_pointer());
    store(record.sequence, (load(record.sequence) | 1) + 1);
    store(record.hold_count, 0);
    store(record.holds_missed, 0);
  };
  constexpr std::uint32_t quick_look = 4;
  auto* record = file.find<thread_record>(load(last_record_at(thread_pointer())));
  if (record == nullptr || thread == 0 || !take_over(*record, /*is_desperate=*/false)) {
    record = reuse_record(quick_look, /*is_desperate=*/false);
  }
  if (record == nullptr) {
    if (const record_id id = file.create<thread_record>(fill)) return file.find<thread_record>(id);
    record = reuse_record(file.capacity<thread_record>(), /*is_desperate=*/true);
  }
  if (record == nullptr) {
    self.next_claim = now() + second;
    return nullptr;
  }
  fill(*record);
  publish(*record);
  return record;
}

// A slot keeps its record for the next fiber.
struct fiber_slot {
  std::uintptr_t fiber;
  thread_record* record;
};

constexpr unsigned fiber_set_bits = 9;
using fiber_set = std::array<fiber_slot, 8>;
constinit std::array<fiber_set, 1U << fiber_set_bits> fiber_slots{};
constinit bool has_fibers = false;

fiber_set& set_of(std::uintptr_t fiber) noexcept {
  return fiber_slots[mix(0, fiber) >> (64 - fiber_set_bits)];
}

fiber_slot* find_slot(std::uintptr_t fiber) noexcept {
  for (fiber_slot& slot : set_of(fiber)) {
    if (load(slot.fiber) == fiber) return &slot;
  }
  return nullptr;
}

// Release: pairs with the exchange in claim_slot().
void free_slot(fiber_slot& slot) noexcept { __atomic_store_n(&slot.fiber, 0, __ATOMIC_RELEASE); }

thread_record* claim_slot(std::uintptr_t fiber) noexcept {
  if (!load(has_fibers)) store(has_fibers, true);
  for (fiber_slot& slot : set_of(fiber)) {
    if (load(slot.fiber) != 0 || !replace(slot.fiber, 0, fiber)) continue;
    if (slot.record == nullptr) slot.record = new_record(0);
    if (slot.record == nullptr) {
      free_slot(slot);
      return nullptr;
    }
    store(slot.record->serial, load(slot.record->serial) + 1);
    store(slot.record->fiber, fiber);
    return slot.record;
  }
  return nullptr;
}

void copy_holds(const thread_record& from, thread_record& to) noexcept {
  std::copy_n(from.holds.begin(), holds_in(from), to.holds.begin());
  to.holds_missed = from.holds_missed;
  to.hold_count = holds_in(from);
}

void end_holds_in(thread_record* record, const void* lock) noexcept {
  for (std::uint32_t index = record != nullptr ? holds_in(*record) : 0; index-- > 0;) {
    std::uint64_t& word = record->holds[index].lock;
    if (load(word) % live_hold::watched == reinterpret_cast<std::uintptr_t>(lock)) store(word, 0);
  }
}

void notice_fork() noexcept {
  if (!load(this_process.has_own_record) && file.process() != 0 &&
      replace(this_process.has_own_record, false, true)) {
    file.enter_process();
    open_questions = {};
    if (std::exchange(has_fibers, false)) fiber_slots = {};
  }
  if (own_record != nullptr && self.process != file.process()) own_record = nullptr;
}

// In a child's fork handler that runs before ours, the records in the file are still the parent's.
bool is_unrecorded_child() noexcept {
  if (!self.is_forking) {
    notice_fork();
    return false;
  }
  const auto* process = file.find<process_record>(file.process());
  return process == nullptr || process->pid != getpid();
}

void end_fork() noexcept {
  if (self.copy_for_child != nullptr) {
    system_call(SYS_munmap, argument(self.copy_for_child), sizeof(thread_record));
  }
  self.copy_for_child = nullptr;
}

}  // namespace

void enter_first_process() noexcept {
  file.enter_process();
  this_process.has_own_record = true;
  system_call(SYS_madvise, argument(&this_process), sizeof this_process, MADV_WIPEONFORK);
  system_call(SYS_madvise, argument(&busy_sites), sizeof busy_sites, MADV_WIPEONFORK);
}

thread_record* find_record(std::uintptr_t fiber) noexcept {
  if (!self.is_forking) notice_fork();
  if (fiber == 0) return own_record;
  const fiber_slot* slot = self.is_forking ? nullptr : find_slot(fiber);
  return slot != nullptr ? slot->record : nullptr;
}

thread_record* claim_record(std::uintptr_t fiber) noexcept {
  if (thread_record* record = find_record(fiber)) return record;
  if (self.is_forking) return nullptr;
  if (fiber != 0) return claim_slot(fiber);
  own_record = new_record(this_thread_id());
  self.process = file.process();
  if (own_record != nullptr) {
    store(last_record_at(thread_pointer()),
          static_cast<record_id>(own_record - file.find<thread_record>(1) + 1));
  }
  return own_record;
}

void return_record_if_idle(std::uintptr_t fiber) noexcept {
  fiber_slot* slot = fiber != 0 && !self.is_forking ? find_slot(fiber) : nullptr;
  if (slot == nullptr || lists_hold(*slot->record) || load(slot->record->holds_missed) != 0) return;
  store(slot->record->hold_count, 0);
  free_slot(*slot);
}

std::uint32_t thread_serial() noexcept {
  if (self.serial == 0) self.serial = add(file.head().thread_serial, 1) + 1;
  return self.serial;
}

void set_record_aside() noexcept {
  self.is_forking = true;
  self.set_aside = std::exchange(own_record, nullptr);
  if (self.set_aside == nullptr || holds_in(*self.set_aside) == 0) return;
  self.copy_for_child = static_cast<thread_record*>(map_memory(sizeof(thread_record)));
  if (self.copy_for_child != nullptr) copy_holds(*self.set_aside, *self.copy_for_child);
}

void take_record_back() noexcept {
  own_record = self.set_aside;
  self.is_forking = false;
  end_fork();
}

void take_record_in_child() noexcept {
  self.is_forking = false;
  this_process.has_own_record = false;  // Should the kernel not have seen to it.
  notice_fork();
  if (self.copy_for_child != nullptr && claim_record(0) != nullptr) {
    copy_holds(*self.copy_for_child, *own_record);
    for (std::uint32_t index = 0; index < holds_in(*own_record); ++index) {
      note_of(own_record->holds[index]) = note_of(self.set_aside->holds[index]);
    }
  }
  end_fork();
}

bool is_forking() noexcept { return self.is_forking; }

void end_all_holds(const void* lock) noexcept {
  end_holds_in(self.copy_for_child, lock);
  if (is_unrecorded_child()) return;
  search_holds(reinterpret_cast<std::uintptr_t>(lock), [](live_hold& hold, std::uint64_t word) {
    replace(hold.lock, word, 0);
    return false;
  });
}

void end_others_holds(const void* lock) noexcept {
  const thread_record* own = is_recording() ? find_record(0) : nullptr;
  if (own == nullptr) return;
  search_holds(reinterpret_cast<std::uintptr_t>(lock), [&](live_hold& hold, std::uint64_t word) {
    if (&hold < own->holds.begin() || &hold >= own->holds.end()) replace(hold.lock, word, 0);
    return false;
  });
}

void end_own_holds(const void* lock) noexcept {
  end_holds_in(self.copy_for_child, lock);
  if (!is_unrecorded_child()) end_holds_in(self.is_forking ? self.set_aside : own_record, lock);
}

}  // namespace spinpark::detail::profile
