#include "namer.hpp"

#include <cinttypes>

#include "cli/printable.hpp"
#include "cli/text.hpp"
#include "wait_meaning.hpp"

namespace spinpark::profiler {

namer::namer(const history& past, symbolizer& symbols) : past_(past), symbols_(symbols) {
  for (const auto& [id, module] : past.modules) {
    module_identity& identity = modules_[id];
    identity.path = format::text_of(module.path);
    for (std::size_t at = 0; at < module.build_id_size; ++at) {
      identity.build_id += cli::formatted("%02x", module.build_id.at(at));
    }
  }
}

call_stack namer::stack(record_id id) {
  const format::stack_record* record = find(past_.stacks, id);
  if (record == nullptr) return {};
  call_stack& known = stacks_[id];
  if (known.empty()) known = stack(*record);
  return known;
}

call_stack namer::stack(const format::stack_record& record) {
  call_stack frames;
  for (std::size_t depth = 0; depth < record.depth; ++depth) {
    const format::place where = record.frames.at(depth);
    const module_identity& module = modules_[format::module_of(where)];  // Nameless if unknown.
    for (const frame& each : symbols_.frames_at(module, format::address_of(where))) {
      frames.push_back(&each);
    }
  }
  return frames;
}

stack_cost namer::holder_stack(const format::holder_record& holder) {
  call_stack taken = stack(holder.stack);
  const call_stack released = stack(holder.release_stack);
  if (released.empty()) return {taken};
  if (std::ranges::all_of(taken, &frame::is_wrapper))
    return {.stack = released, .is_release = true};
  // If one function both took and released the lock, its callers are the same for both.
  const frame& taker = *taken.back();
  const auto same = std::ranges::find_if(released, [&](const frame* each) {
    return !each->is_inlined && !taker.function.empty() && each->function == taker.function;
  });
  if (same != released.end()) taken.insert(taken.end(), same + 1, released.end());
  return {taken};
}

call_stack namer::stack(const format::live_hold& hold) {
  return hold.site != 0 ? stack(hold.stack()) : call_stack{};
}

std::string namer::text(record_id name) const {
  const format::name_record* record = find(past_.names, name);
  return record != nullptr ? cli::printable(format::text_of(record->text)) : "";
}

lock_identity namer::identify(const std::string& kind, record_id name, format::place global,
                              record_id init_stack) {
  if (const std::string given = text(name); !given.empty()) return {given, given, given};
  if (const module_identity* module = find(modules_, format::module_of(global))) {
    const std::string symbol = symbols_.variable_at(*module, format::address_of(global));
    // The standard library has a table of futexes, which stand in for atomics of other sizes.
    if (!symbol.empty() && !symbol.starts_with("std::__")) {
      return {symbol, symbol, symbol.substr(0, symbol.rfind("+0x")), /*needs_common_site=*/true};
    }
  }
  const call_stack made = stack(init_stack);
  if (made.empty()) return {.needs_common_site = true};
  const std::string lead = kind + " initialized in ";
  return {lead + site_text(made), lead + site_function(made), lead + site_text(made)};
}

lock_identity namer::identify(const format::lock_record& lock) {
  const call_stack first = stack(lock.first_stack);
  std::string kind = kind_name(lock.kind);
  if (lock.kind == format::lock_kind::futex) kind = meaning_of(first).kind;
  lock_identity identity = identify(kind, lock.name, lock.global, lock.init_stack);
  if (!identity.name.empty()) return identity;
  const std::string lead = ((lock.flags & format::lock_flag::merged) != 0 ? "every " : "") + kind +
                           (kind == "join" ? " in " : " first waited for in ");
  return {lead + site_text(first), lead + site_function(first), "", /*needs_common_site=*/true};
}

lock_identity namer::identify(const format::ordered_lock& lock) {
  lock_identity identity = identify("lock", lock.name, lock.global, lock.init_stack);
  if (identity.name.empty()) identity.name = "the lock";
  // Two locks of a cycle may have been made at one site.
  if (identity.name == "the lock" || identity.name != identity.lasting_name) {
    identity.name += cli::formatted(" at 0x%" PRIx64, lock.address);
  }
  return identity;
}

std::string namer::lock_name(const format::live_wait& wait) {
  if (wait.kind == format::lock_kind::system_call) {
    using enum format::thread_activity;
    const auto doing = static_cast<format::thread_activity>(wait.address);
    return doing == sleeping                    ? "a sleep to end"
           : doing >= polling && doing <= in_io ? "I/O"
                                                : "a system call to return";
  }
  if (wait.kind == format::lock_kind::join) return cli::formatted("thread %d to end", wait.owner);
  const format::lock_record* lock = find(past_.locks, wait.lock);
  if (lock != nullptr) return identify(*lock).name;
  return cli::formatted("%s at 0x%" PRIx64, kind_name(wait.kind), wait.address);
}

const char* kind_name(format::lock_kind kind) {
  constexpr std::array names{"mutex",     "recursive mutex", "rwlock",    "spin lock",
                             "semaphore", "synchronizer",    "condition", "latch or barrier",
                             "futex",     "file lock",       "join",      "system call"};
  return names.at(static_cast<std::size_t>(kind) - 1);
}

const char* activity_name(std::uint64_t activity) {
  constexpr std::array names{"running",
                             "waiting for a CPU",
                             "blocked on a lock or event",
                             "blocked in a sleep",
                             "blocked in poll",
                             "blocked in epoll",
                             "blocked in I/O",
                             "blocked in the kernel",
                             "stopped"};
  return activity < names.size() ? names.at(activity) : "in an unknown state";
}

std::string thread_name(const thread_state& thread) {
  return thread.tid != 0 ? cli::formatted("thread %d", thread.tid)
                         : cli::formatted("fiber 0x%" PRIx64, thread.fiber);
}

}  // namespace spinpark::profiler
