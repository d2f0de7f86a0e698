#include "known_locks.hpp"

#include <cstring>

#include "../preload/posix_mutex.hpp"
#include "../preload/posix_rwlock.hpp"
#include "modules.hpp"
#include "stacks.hpp"
#include "threads.hpp"

namespace spinpark::detail::profile {
namespace {

constexpr unsigned set_bits = 12;
constexpr std::size_t ways = 7;

struct alignas(64) lock_set {
  std::array<std::uintptr_t, ways> addresses;
  record_id editor;  // The process of the thread that is changing the set: a parent's has gone.
  std::uint32_t evictions;
};

constinit std::array<lock_set, 1U << set_bits> sets{};
// By way first, so that a program with few locks touches few pages.
constinit std::array<std::array<known_lock, 1U << set_bits>, ways> entries{};

bool has_mark(const void* mark) noexcept {
  const auto* flags = static_cast<const std::uint8_t*>(mark);
  return (__atomic_load_n(flags, __ATOMIC_ACQUIRE) & recorder_mark) != 0;
}

constinit std::uint32_t lives = 0;

// The set that one address belongs to.
class set_view {
 public:
  explicit set_view(const void* lock) noexcept
      : address_(reinterpret_cast<std::uintptr_t>(lock)),
        index_(mix(0, address_) >> (64 - set_bits)) {}

  [[nodiscard]] known_lock* find() const noexcept {
    const std::size_t way = way_of(address_);
    return way < ways ? &entries[way][index_] : nullptr;
  }

  // Runs `change` alone. Gives up on an editor that has stalled, which may be this very thread,
  // under a signal handler.
  template <class Change>
  void edit(Change change) noexcept {
    constexpr nanoseconds patience = 100 * millisecond;
    record_id& editor = sets[index_].editor;
    if (file.process() == 0) return;
    deadline give_up;
    for (;;) {
      const record_id seen = load(editor);
      if (seen != file.process() && replace(editor, seen, file.process())) break;
      if (give_up.is_never()) give_up = deadline::after(patience);
      if (give_up.has_passed()) {
        add(file.lost().identities, 1);
        return;
      }
      futex_nap(50 * microsecond);
    }
    change();
    __atomic_store_n(&editor, 0, __ATOMIC_RELEASE);  // Pairs with the exchange above.
  }

  // The rest are for inside edit().

  void remove() noexcept {
    const std::size_t way = way_of(address_);
    if (way == ways) return;
    const known_lock& old = entries[way][index_];
    auto* record = old.process == file.process() ? file.find<lock_record>(old.record) : nullptr;
    if (record != nullptr && (record->flags & lock_flag::merged) == 0) {
      store(record->flags, record->flags | lock_flag::destroyed);
    }
    vacate(way);
  }

  // The entry for the lock that is at the address now.
  known_lock* enter(const void* mark) noexcept {
    known_lock* lock = find();
    if (lock != nullptr && mark != nullptr && !has_mark(mark) && !lock->awaits_mark) {
      remove();
      lock = nullptr;
    }
    if (lock == nullptr) lock = insert();
    if (lock == nullptr) return nullptr;
    if (lock->process != file.process()) {
      lock->record = 0;
      lock->holders = {};
      lock->last_taker = 0;
      __atomic_store_n(&lock->process, file.process(), __ATOMIC_RELEASE);
    }
    if (mark != nullptr) {
      lock->awaits_mark = false;
      // Release: whoever sees the mark no longer finds the entry of the address's last lock.
      __atomic_fetch_or(static_cast<std::uint8_t*>(const_cast<void*>(mark)), recorder_mark,
                        __ATOMIC_RELEASE);
    }
    return lock;
  }

 private:
  // Acquire: pairs with insert().
  [[nodiscard]] std::size_t way_of(std::uintptr_t address) const noexcept {
    std::size_t way = 0;
    while (way < ways &&
           __atomic_load_n(&sets[index_].addresses[way], __ATOMIC_ACQUIRE) != address) {
      ++way;
    }
    return way;
  }

  void vacate(std::size_t way) noexcept {
    known_lock& old = entries[way][index_];
    if (old.process == file.process()) old.holders.withdraw(sets[index_].addresses[way]);
    store(sets[index_].addresses[way], 0);
  }

  // Pushes out the entry that has least to lose.
  std::size_t make_room() noexcept {
    constexpr int indispensable = 3;
    std::size_t chosen = ways;
    int least = indispensable;
    const std::uint32_t turn = ++sets[index_].evictions;
    for (std::size_t step = 0; step < ways && least > 0; ++step) {
      const std::size_t way = (turn + step) % ways;
      const known_lock& lock = entries[way][index_];
      if (lock.process == file.process() && lock.holders.is_in_use()) continue;
      const int worth = lock.name != 0 ? 2 : static_cast<int>(lock.record != 0 || lock.uses > 1);
      if (worth < least) chosen = way;
      least = std::min(least, worth);
    }
    add(file.lost().identities, 1);
    if (chosen < ways) vacate(chosen);
    return chosen;
  }

  known_lock* insert() noexcept {
    std::size_t way = way_of(0);
    if (way == ways) way = make_room();
    if (way == ways) return nullptr;
    entries[way][index_] = {};
    entries[way][index_].life = add(lives, 1) % INT32_MAX + 1;
    __atomic_store_n(&sets[index_].addresses[way], address_, __ATOMIC_RELEASE);
    return &entries[way][index_];
  }

  std::uintptr_t address_;
  std::size_t index_;
};

record_id create_record(const known_lock& lock, const wait_note& note, record_id stack) noexcept {
  const auto kind = static_cast<lock_kind>(note.subject.kind);
  const auto address = reinterpret_cast<std::uintptr_t>(note.subject.lock);
  const auto fill = [&](lock_record& record) {
    record.process = file.process();
    record.address = address;
    record.kind = kind;
    record.flags = note.is_linked ? lock_flag::linked : 0;
    record.first_stack = stack;
  };
  const place where = locate(address).where;
  if (lock.name == 0 && module_of(where) == 0 && is_crowded(kind)) {
    const record_id merged = file.intern<lock_record>(
        mix(mix(file.process(), stack), static_cast<std::uint64_t>(kind)),
        [&](const lock_record& known) {
          return known.process == file.process() && known.first_stack == stack &&
                 known.kind == kind;
        },
        [&](lock_record& record) {
          fill(record);
          record.flags |= lock_flag::merged;
        });
    if (merged != 0) add(file.lost().merged_locks, 1);
    return merged;
  }
  return file.create<lock_record>([&](lock_record& record) {
    fill(record);
    record.global = module_of(where) != 0 ? where : 0;
    record.name = lock.name;
    record.init_stack = intern_init_stack(lock);
  });
}

void publish_taker(const known_lock& lock) noexcept {
  auto* record = file.find<lock_record>(load(lock.record));
  if (record != nullptr && (record->flags & lock_flag::merged) == 0)
    store(record->last_taker, load(lock.last_taker));
}

void begin_life(const void* lock, const void* mark, bool is_binary) noexcept {
  decltype(known_lock::init_stack) frames{};
  unwind(frames);
  set_view set(lock);
  set.edit([&] {
    set.remove();
    known_lock* entry = set.enter(mark);
    if (entry == nullptr) return;
    entry->init_stack = frames;
    entry->is_binary = is_binary;
  });
}

std::string_view fitted_name(const char* name) noexcept {
  std::size_t size = strnlen(name, sizeof name_record::text);
  while (size > 0 && (name[size] & 0xc0) == 0x80) --size;  // Never cuts a UTF-8 letter in two.
  return {name, size};
}

}  // namespace

const void* mark_of(const void* lock, pthread_type type) noexcept {
  void* object = const_cast<void*>(lock);
  if (type == pthread_type::mutex) {
    const posix_mutex mutex(static_cast<pthread_mutex_t*>(object));
    return mutex.is_ours() ? mutex.subject().mark : nullptr;
  }
  if (type == pthread_type::rwlock) {
    const posix_rwlock rwlock(static_cast<pthread_rwlock_t*>(object));
    return rwlock.is_ours() ? rwlock.subject(side::writers).mark : nullptr;
  }
  return nullptr;
}

record_id intern_init_stack(const known_lock& lock) noexcept {
  const auto* end = std::find(lock.init_stack.begin(), lock.init_stack.end(), 0);
  if (end == lock.init_stack.begin()) return 0;
  return intern_stack({lock.init_stack.begin(), end}, end == lock.init_stack.end());
}

known_lock* find_lock(std::uintptr_t address) noexcept {
  known_lock* lock = set_view(reinterpret_cast<const void*>(address)).find();
  // Acquire: pairs with enter().
  return lock != nullptr && __atomic_load_n(&lock->process, __ATOMIC_ACQUIRE) == file.process()
             ? lock
             : nullptr;
}

known_lock* enter_lock(const wait_subject& subject) noexcept {
  known_lock* lock = nullptr;
  if (subject.mark == nullptr || has_mark(subject.mark)) {
    lock = find_lock(reinterpret_cast<std::uintptr_t>(subject.lock));
  }
  if (lock != nullptr) return lock;
  set_view set(subject.lock);
  set.edit([&] { lock = set.enter(subject.mark); });
  return lock;
}

record_id record_of(known_lock& lock, const wait_note& note, record_id stack) noexcept {
  if (load(lock.record) == 0) {
    set_view(note.subject.lock).edit([&] {
      if (lock.record == 0) store(lock.record, create_record(lock, note, stack));
    });
    publish_taker(lock);
  }
  return load(lock.record);
}

void note_init(const void* lock, pthread_type type) noexcept {
  end_all_holds(lock);
  begin_life(lock, mark_of(lock, type), /*is_binary=*/false);
}

void note_semaphore_init(const void* semaphore, bool is_binary) noexcept {
  begin_life(semaphore, nullptr, is_binary);
}

void note_taker(const void* semaphore) noexcept {
  known_lock* lock = find_lock(reinterpret_cast<std::uintptr_t>(semaphore));
  if (lock == nullptr || !lock->is_binary) return;
  store(lock->last_taker, this_thread_id());
  publish_taker(*lock);
}

void forget_lock(const void* lock) noexcept {
  end_own_holds(lock);  // Constructors come here too, and cannot afford a search.
  set_view set(lock);
  if (set.find() != nullptr) set.edit([&] { set.remove(); });
}

void name_lock(const void* lock, const void* mark, pthread_type type, const char* name) noexcept {
  if (lock == nullptr) return;
  const record_id id = name != nullptr && name[0] != '\0' ? intern_name(fitted_name(name)) : 0;
  if (mark == nullptr) mark = mark_of(lock, type);
  set_view set(lock);
  set.edit([&] {
    known_lock* entry = set.enter(mark);
    if (entry == nullptr) return;
    entry->name = id;
    entry->awaits_mark = mark == nullptr && entry->record == 0 && entry->init_stack[0] == 0;
    auto* record = file.find<lock_record>(entry->record);
    if (record == nullptr) return;
    if ((record->flags & lock_flag::merged) == 0) return store(record->name, id);
    store(entry->record, 0);  // Its next wait gives it a record of its own.
  });
}

}  // namespace spinpark::detail::profile
