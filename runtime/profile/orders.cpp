#include "orders.hpp"

#include "holds.hpp"
#include "known_locks.hpp"
#include "modules.hpp"
#include "stacks.hpp"

namespace spinpark::detail::profile {
namespace {

// Hashes of what has been written. A collision only sends a combination the slow way again.
constexpr unsigned chain_bits = 16;
constinit std::array<std::uint64_t, 1U << chain_bits> known_chains{};

// Once the table is half full, no site may take much more of it: one that nests ever new locks
// would leave no room for the others.
bool has_room_for(const live_hold& wanted) noexcept {
  constexpr std::uint16_t ration = 64;
  static constinit std::array<std::uint16_t, 4096> taken{};
  if (file.used<order_record>() < file.capacity<order_record>() / 2) return true;
  std::uint16_t& count = taken[mix(mix(0, wanted.site), wanted.callers[0]) >> 52];
  if (load(count) < ration) return add(count, 1) < ration;
  add(file.lost().no_room[table_of<order_record>()], 1);
  return false;
}

std::uint32_t guard_word(const live_hold& hold) noexcept {
  return note_of(hold).life * 2 + (hold.mode() == lock_mode::shared ? 1 : 0);
}

// A lock that was freed while held is still listed, so this does not touch the lock itself.
ordered_lock describe_lock(const live_hold& hold, record_id stack) noexcept {
  const place where = locate(hold.address()).where;
  ordered_lock lock{hold.address(),
                    module_of(where) != 0 ? where : 0,
                    note_of(hold).life,
                    0,
                    0,
                    stack,
                    hold.mode(),
                    {}};
  if (const known_lock* known = find_lock(hold.address());
      known != nullptr && known->life == lock.life) {
    lock.name = known->name;
    lock.init_stack = intern_init_stack(*known);
  }
  return lock;
}

bool is_ordered(const live_hold& hold) noexcept {
  return load(hold.lock) != 0 && note_of(hold).life != 0;
}

[[gnu::noinline]] void write_orders(thread_record& thread, std::span<live_hold> held,
                                    const live_hold& wanted, std::uint64_t chain) noexcept {
  if (!has_room_for(wanted)) return;
  const ordered_lock inner = describe_lock(wanted, intern_own_stack());
  for (live_hold& hold : held) {
    if (!is_ordered(hold) || !note_of(hold).has_own_life) continue;
    decltype(order_record::guards) guards{};
    static_assert(guards.size() >= hold_capacity);
    std::size_t count = 0;
    for (const live_hold& other : held) {
      if (&other != &hold && is_ordered(other)) guards[count++] = guard_word(other);
    }
    file.intern<order_record>(
        mix(chain, guard_word(hold)),
        [&](const order_record& known) {
          return known.process == file.process() && known.held.life == note_of(hold).life &&
                 known.wanted.life == inner.life && known.guards == guards;
        },
        [&](order_record& order) {
          resolve_caller(hold);
          const stack_record taken = hold.stack();
          order = {0,
                   file.process(),
                   describe_lock(hold, intern_stack({taken.frames.data(), taken.depth},
                                                    taken.is_partial != 0)),
                   inner,
                   guards,
                   thread.tid};
        });
  }
}

}  // namespace

void note_order(const void* lock, const void* mark, bool may_fail, std::uintptr_t fiber,
                bool announces_new_life) noexcept {
  thread_record* thread = find_record(fiber);
  const std::uint32_t count = thread != nullptr ? holds_in(*thread) : 0;
  if (count == 0) return;
  const live_hold& wanted = thread->holds[count - 1];
  known_lock* known = enter_lock({lock, mark, detail::lock_kind::mutex});
  if (known == nullptr || wanted.address() != reinterpret_cast<std::uintptr_t>(lock)) return;
  if (const std::uint8_t uses = load(known->uses); uses < 2)
    store(known->uses, static_cast<std::uint8_t>(uses + 1));
  hold_note& note = note_of(wanted);
  note.life = known->life;
  // Otherwise nothing would tell it from the next lock at its address, and it serves only as a
  // guard.
  note.has_own_life = announces_new_life || mark != nullptr || known->init_stack[0] != 0 ||
                      module_of(locate(wanted.address()).where) != 0;
  // A hold that found no room may be the outer lock that makes this order safe.
  if (may_fail || count == 1 || !note.has_own_life || load(thread->holds_missed) != 0) return;

  const std::span held(thread->holds.data(), count - 1);
  std::uint64_t chain = mix(mix(0, file.process()), guard_word(wanted));
  for (const live_hold& hold : held) {
    if (hold.address() == wanted.address()) return;  // Taken again, so without a wait.
    if (is_ordered(hold)) chain = mix(chain, guard_word(hold));
  }
  std::uint64_t& slot = known_chains[chain >> (64 - chain_bits)];
  if (load(slot) == chain) return;
  store(slot, chain);
  write_orders(*thread, held, wanted, chain);
}

}  // namespace spinpark::detail::profile
