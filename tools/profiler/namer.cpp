#include "namer.hpp"

#include <cinttypes>

#include "cli/printable.hpp"
#include "cli/text.hpp"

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

std::string namer::lock_name(const format::lock_record& lock) {
  const std::string kind = kind_name(lock.kind);
  if ((lock.flags & format::lock_flag::merged) != 0) {
    return "every " + kind + " first waited for in " + site_text(stack(lock.first_stack));
  }
  if (const format::name_record* name = find(past_.names, lock.name)) {
    if (name->text.front() != '\0') return cli::printable(format::text_of(name->text));
  }
  if (const module_identity* module = find(modules_, format::module_of(lock.global))) {
    std::string symbol = symbols_.variable_at(*module, format::address_of(lock.global));
    if (!symbol.empty()) return symbol;
  }
  if (const call_stack made = stack(lock.init_stack); !made.empty()) {
    return kind + " initialized in " + site_text(made);
  }
  return kind + " first waited for in " + site_text(stack(lock.first_stack));
}

std::string namer::lock_name(const format::live_wait& wait) {
  const format::lock_record* lock = find(past_.locks, wait.lock);
  if (lock != nullptr) return lock_name(*lock);
  return cli::formatted("%s at 0x%" PRIx64, kind_name(wait.kind), wait.address);
}

const char* kind_name(format::lock_kind kind) {
  constexpr std::array names{"mutex",     "recursive mutex", "rwlock",    "spin lock",
                             "semaphore", "synchronizer",    "condition", "latch or barrier"};
  return names.at(static_cast<std::size_t>(kind) - 1);
}

std::string thread_name(const thread_state& thread) {
  return thread.tid != 0 ? cli::formatted("thread %d", thread.tid)
                         : cli::formatted("fiber 0x%" PRIx64, thread.fiber);
}

}  // namespace spinpark::profiler
