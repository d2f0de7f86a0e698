#include "holds.hpp"

#include "known_locks.hpp"
#include "orders.hpp"
#include "stacks.hpp"
#include "waits.hpp"

namespace spinpark::detail::profile {
namespace {

// Lets a thread spend a few parts in a thousand on unwinding its acquisitions.
class unwind_budget {
 public:
  bool spend() noexcept {
    if (left_ == 0) {
      const nanoseconds time = now();
      if (time < next_grant_) return false;
      next_grant_ = time + period;
      left_ = grant;
    }
    --left_;
    return true;
  }

 private:
  static constexpr nanoseconds period = 2 * millisecond;
  static constexpr int grant = 64;

  nanoseconds next_grant_ = 0;
  int left_ = 0;
};

[[gnu::tls_model("initial-exec")]] constinit thread_local unwind_budget budget;

// How often each site has come when its thread's budget was spent.
constinit std::array<std::uint8_t, busy_sites.size()> overdrafts{};

// The fast path looks only at a site's first entry; the next few are for sites that collide.
constexpr std::size_t busy_entries = 4;

busy_site& busy_entry(std::uintptr_t return_address, std::size_t step) noexcept {
  return busy_sites[busy_index(return_address + step)];
}

using hold_frames = std::array<place, 1 + std::tuple_size_v<decltype(live_hold::callers)>>;

// Where the site's own return address is, if that is always the same and gives `expected`.
std::uint64_t find_slot(caller from, frame_rule rule, place expected) noexcept {
  constexpr std::int64_t farthest = 512;
  const std::int64_t slot = rule.offset / 8 + rule.return_slot + 1;
  if (static_cast<frame_base>(rule.base) != frame_base::stack_pointer || slot < 1 ||
      slot > farthest) {
    return 0;
  }
  const std::uintptr_t found = address_of(read_slot(from, static_cast<std::uint64_t>(slot)));
  return find_call_site(found).where == expected ? static_cast<std::uint64_t>(slot) : 0;
}

// A site becomes busy once it has often come with its thread's budget spent.
void note_overdraft(caller from, const call_site& site, place next_frame) noexcept {
  constexpr std::uint8_t tolerated = 32;
  const auto return_address = reinterpret_cast<std::uintptr_t>(from.return_address);
  std::uint8_t& overdraft = overdrafts[busy_index(return_address)];
  if (add(overdraft, 1) < tolerated) return;
  store(overdraft, 0);
  std::size_t step = records_orders ? 1 : 0;  // The fast path would not note the order.
  while (step + 1 < busy_entries && load(busy_entry(return_address, step).where) != 0) ++step;
  busy_site& entry = busy_entry(return_address, step);
  store(entry.where, site.where);
  store(entry.check, address_of(return_address ^ site.where) |
                         find_slot(from, site.rule, next_frame) << busy_site::slot_shift);
}

void push_unwound(thread_record& record, std::uint64_t word, caller from) noexcept {
  const call_site site = find_call_site(reinterpret_cast<std::uintptr_t>(from.return_address));
  // Unoptimized, std::lock_guard alone is three frames, and one site serves the whole program.
  const bool is_affordable = site.rule.is_unoptimized != 0 || budget.spend();
  const bool is_brief = !is_affordable && site.rule.is_ours != 0;
  hold_frames frames{};
  const std::size_t depth = unwind({frames.data(), is_brief ? 1 : frames.size()}).depth;
  // A linked lock calls through a function of its own, which is not where the lock was taken.
  const place* first = std::find(frames.cbegin(), frames.cend() - 1, site.where);
  if (first == frames.cend() - 1) first = frames.cbegin();
  live_hold& hold = append_hold(record, std::min(holds_in(record), hold_capacity - 1), word,
                                *first | (depth > 1 ? live_hold::has_callers : 0));
  std::fill(std::copy(first + 1, frames.cend(), hold.callers.begin()), hold.callers.end(), 0);
  if (!is_affordable && !is_brief) note_overdraft(from, site, first[1]);
  if (depth > 1) note_of(hold).start = now();
}

void move_hold(const live_hold& from, live_hold& to) noexcept {
  store(to.lock, load(from.lock));
  store(to.site, from.site);
  to.callers = from.callers;
}

// Closes the gaps that releases have left. Returns the new count.
std::uint32_t compact(thread_record& record) noexcept {
  std::uint32_t kept = 0;
  for (std::uint32_t index = 0, count = holds_in(record); index < count; ++index) {
    if (load(record.holds[index].lock) == 0) continue;
    if (kept != index) {
      move_hold(record.holds[index], record.holds[kept]);
      note_of(record.holds[kept]) = note_of(record.holds[index]);
    }
    ++kept;
  }
  store(record.hold_count, kept);
  return kept;
}

live_hold* latest_hold(thread_record* record, const void* lock) noexcept {
  for (std::uint32_t index = record != nullptr ? holds_in(*record) : 0; index-- > 0;) {
    live_hold& hold = record->holds[index];
    if (load(hold.lock) % live_hold::watched == reinterpret_cast<std::uintptr_t>(lock))
      return &hold;
  }
  return nullptr;
}

void remove_hold(thread_record& record, live_hold& hold) noexcept {
  store(hold.lock, 0);
  compact(record);
}

bool drop_missed_hold(thread_record* record) noexcept {
  if (record == nullptr || load(record->holds_missed) == 0) return false;
  store(record->holds_missed, load(record->holds_missed) - 1);
  return true;
}

record_id intern_holder(record_id lock, live_hold& hold) noexcept {
  if (lock == 0) return 0;
  resolve_caller(hold);
  const stack_record taken = hold.stack();
  const bool is_busy = taken.depth <= 2;
  const record_id stack =
      intern_stack({taken.frames.data(), taken.depth}, is_busy || taken.is_partial != 0);
  const record_id release_stack = is_busy ? intern_own_stack() : 0;
  return file.intern<holder_record>(
      mix(mix(mix(lock, stack), release_stack), static_cast<std::uint64_t>(hold.mode())),
      [&](const holder_record& known) {
        return known.lock == lock && known.stack == stack && known.release_stack == release_stack &&
               known.mode == hold.mode();
      },
      [&](holder_record& holder) {
        holder.lock = lock;
        holder.stack = stack;
        holder.release_stack = release_stack;
        holder.mode = hold.mode();
      });
}

// A holder's part in `blame`. Only the constructor runs inside the critical section.
class answer {
 public:
  explicit answer(const live_hold& hold) noexcept {
    const std::uint64_t word = load(hold.lock);
    const std::uintptr_t address = word % live_hold::watched;
    // Of several readers only the first to leave would find the question, so they are marked.
    const bool is_marked = (word & live_hold::watched) != 0 && word >> live_hold::mode_shift != 0;
    if (!is_marked && load(questions_at(address)) == 0) return;
    known_lock* lock = find_lock(address);
    if (lock == nullptr) return;
    if (!lock->holders.withdraw(address) && !(is_marked && lock->holders.sleepers() != 0)) return;
    const nanoseconds end = now();
    // A busy site cannot afford the clock. Its hold has lasted since a waiter asked, at least.
    const nanoseconds start = (hold.site & live_hold::has_callers) != 0 ? note_of(hold).start : 0;
    held_ = static_cast<std::uint64_t>(
        std::max<nanoseconds>(end - (start != 0 ? start : lock->holders.asked_at()), 0));
    const bool is_busy = (hold.site & live_hold::has_callers) == 0 || hold.callers[1] == 0;
    if (is_busy && hold.mode() == lock_mode::exclusive) {
      if (lock->holders.passes(end, held_)) return;
      passed_ = lock->holders.take_passed(end);
    }
    lock_ = lock;
    record_ = load(lock->record);
    lock->holders.begin_answer();
    time_ = lock->holders.collect(end);
    move_hold(hold, hold_);
  }

  void finish() noexcept {
    if (lock_ == nullptr) return;
    const record_id holder = intern_holder(record_ != 0 ? record_ : load(lock_->record), hold_);
    if (auto* record = file.find<holder_record>(holder)) {
      add(record->count, 1 + passed_.count);
      add(record->held, held_ + passed_.time);
      raise_to(record->longest_hold, held_);
    }
    if (record_ == 0 || load(lock_->record) == record_) {
      lock_->holders.end_answer(holder, time_);
    } else {
      blame::charge(holder, time_);  // The lock has been destroyed, and its entry used again.
    }
  }

 private:
  known_lock* lock_ = nullptr;
  record_id record_ = 0;
  std::uint64_t time_ = 0;
  std::uint64_t held_ = 0;
  passed_holds passed_;
  live_hold hold_{};
};

// A mutex may be unlocked by a thread that did not lock it.
int release_for_another(const void* lock, int (*unlock)(void*), void* context) {
  live_hold* found = nullptr;
  std::uint64_t seen = 0;
  search_holds(reinterpret_cast<std::uintptr_t>(lock), [&](live_hold& hold, std::uint64_t word) {
    found = &hold;
    seen = word;
    return true;
  });
  if (found == nullptr) return unlock(context);
  answer given(*found);
  // Cleared first: once the lock is free, its last holder may take it again.
  const bool is_cleared = replace(found->lock, seen, 0);
  const int error = unlock(context);
  if (error != 0 && is_cleared) replace(found->lock, 0, seen);
  given.finish();
  return error;
}

}  // namespace

void push_hold(std::uint64_t word, caller site, std::uintptr_t fiber) noexcept {
  if (!is_recording() || is_forking()) return;
  thread_record* record = claim_record(fiber);
  std::uint32_t count = record != nullptr ? holds_in(*record) : hold_capacity;
  if (record != nullptr && count == hold_capacity) count = compact(*record);
  if (count == hold_capacity) {
    if (record != nullptr) store(record->holds_missed, load(record->holds_missed) + 1);
    add(file.lost().holds, 1);
    return;
  }

  if (records_orders) note_of(record->holds[count]).life = 0;
  for (std::size_t step = 0; step < busy_entries; ++step) {
    if (push_quickly(word, site, record, step)) return;
  }
  push_unwound(*record, word, site);
}

void drop_hold(const void* lock, std::uintptr_t fiber) noexcept {
  thread_record* record = find_record(fiber);
  if (live_hold* hold = latest_hold(record, lock)) {
    remove_hold(*record, *hold);
  } else {
    drop_missed_hold(record);
  }
  return_record_if_idle(fiber);
}

void convert_hold(const void* lock, detail::lock_mode mode, std::uintptr_t fiber) noexcept {
  if (live_hold* hold = latest_hold(find_record(fiber), lock)) {
    store(hold->lock, hold_word(lock, mode) | (load(hold->lock) & live_hold::watched));
  }
}

int release_hold(const void* lock, std::uintptr_t fiber, int (*unlock)(void*), void* context) {
  thread_record* record = find_record(fiber);
  live_hold* hold = latest_hold(record, lock);
  if (hold == nullptr) {
    const bool is_own = !is_recording() || is_forking() || drop_missed_hold(record) ||
                        (record == nullptr && claim_record(fiber) == nullptr);
    return_record_if_idle(fiber);
    return is_own ? unlock(context) : release_for_another(lock, unlock, context);
  }

  const std::uint64_t word = load(hold->lock);
  store(hold->lock, 0);
  if (latest_hold(record, lock) != nullptr) {  // A recursive hold goes on.
    compact(*record);
    return unlock(context);
  }
  store(hold->lock, word);
  answer given(*hold);
  remove_hold(*record, *hold);
  const int error = unlock(context);
  enter_deferred_wait();
  given.finish();
  return_record_if_idle(fiber);
  return error;
}

bool is_held(const void* lock) noexcept { return latest_hold(find_record(0), lock) != nullptr; }

bool is_held_shared(const void* lock) noexcept {
  const live_hold* hold = latest_hold(find_record(0), lock);
  return hold != nullptr && hold->mode() == lock_mode::shared;
}

void resolve_caller(live_hold& hold) noexcept {
  if ((hold.site & live_hold::has_callers) != 0 || hold.callers[0] == 0) return;
  hold.callers[0] = find_call_site(address_of(hold.callers[0])).where;
  hold.callers[1] = 0;
  note_of(hold).start = 0;
  store(hold.site, hold.site | live_hold::has_callers);
}

void forget_busy_sites() noexcept {
  for (busy_site& entry : busy_sites) {
    if (load(entry.where) == 0) continue;
    store(entry.check, 0);
    store(entry.where, 0);
  }
}

}  // namespace spinpark::detail::profile
