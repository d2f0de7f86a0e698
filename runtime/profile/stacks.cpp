#include "stacks.hpp"

#include <ucontext.h>

#include <spinpark/detail/platform.hpp>

#include "modules.hpp"

namespace spinpark::detail::profile {
namespace {

// `check` covers the key and both values, so a torn or outdated entry is only a miss.
struct alignas(32) cached_site {
  std::uint64_t check;
  place where;
  std::uint64_t rule;
};

constexpr unsigned cache_bits = 13;
constinit std::array<cached_site, std::size_t{1} << cache_bits> site_cache{};

// The entries are used in turn, and found through a small table, so that a program with few sites
// touches few pages and cache lines.
constinit std::array<std::uint16_t, site_cache.size()> site_positions{};
constinit std::uint16_t sites_learnt = 0;

std::uint64_t check_of(std::uintptr_t key, place where, std::uint64_t rule) noexcept {
  return key ^ mix(rule, where);
}

[[gnu::noinline]] call_site learn_site(std::uintptr_t return_address, std::uintptr_t key,
                                       std::uint16_t& position) noexcept {
  // A call can be the last instruction of its function, or of its module.
  const location found = locate(return_address - 1);
  call_site site{found.where + 1, read_frame_rule(found.unwind_index, return_address - 1)};
  site.rule.is_ours = found.is_ours ? 1 : 0;
  const auto rule = std::bit_cast<std::uint64_t>(site.rule);
  if (load(position) == 0) store(position, static_cast<std::uint16_t>(add(sites_learnt, 1) + 1));
  cached_site& entry = site_cache[load(position) % site_cache.size()];
  store(entry.where, site.where);
  store(entry.rule, rule);
  store(entry.check, check_of(key, site.where, rule));
  return site;
}

[[gnu::always_inline]] inline call_site cached(std::uintptr_t return_address) noexcept {
  std::uint16_t& position = site_positions[mix(0, return_address) >> (64 - cache_bits)];
  const cached_site& entry = site_cache[load(position) % site_cache.size()];
  const std::uintptr_t key = return_address ^ mix(0, load(module_epoch));
  const place where = load(entry.where);
  const std::uint64_t rule = load(entry.rule);
  if (load(entry.check) != check_of(key, where, rule)) {
    return learn_site(return_address, key, position);
  }
  return {where, std::bit_cast<frame_rule>(rule)};
}

// The part of the current stack that is known to be mapped. Unwind tables can be wrong, and nothing
// tells us where a fiber's stack ends.
class readable_range {
 public:
  void start_at(std::uintptr_t stack_pointer) noexcept {
    if (stack_pointer - start_ >= end_ - start_) cover(stack_pointer & ~(page - 1));
  }

  __attribute__((no_sanitize("address", "thread"))) bool read(std::uintptr_t address,
                                                              std::uintptr_t& value) noexcept {
    if (address % sizeof value != 0) return false;
    if (address - start_ >= end_ - start_ && !extend_to(address)) return false;
    value = *reinterpret_cast<const std::uintptr_t*>(address);
    return true;
  }

 private:
  static constexpr std::uintptr_t page = 4096;
  static constexpr std::uintptr_t longest_gap = 64 * page;

  // A wait for an unlikely value makes the kernel read the word, and every sandbox allows it.
  static bool is_mapped(std::uintptr_t address) noexcept {
    constexpr long unlikely = 0x5a17'c3e9;
    const timespec past{};
    const long result =
        system_call(SYS_futex, static_cast<long>(address), FUTEX_WAIT_BITSET_PRIVATE, unlikely,
                    argument(&past), 0, FUTEX_BITSET_MATCH_ANY);
    return result == -EAGAIN || result == -ETIMEDOUT;
  }

  void cover(std::uintptr_t first) noexcept {
    start_ = first;
    end_ = first + page;
  }

  [[gnu::noinline]] bool extend_to(std::uintptr_t address) noexcept {
    if (address - end_ < longest_gap) {
      while (end_ <= address && is_mapped(end_)) end_ += page;
      if (address < end_) return true;
    }
    if (!is_mapped(address)) return false;
    cover(address & ~(page - 1));
    return true;
  }

  std::uintptr_t start_ = 0;
  std::uintptr_t end_ = 0;
};

[[gnu::tls_model("initial-exec")]] constinit thread_local readable_range known_stack;

struct registers {
  std::uintptr_t next_instruction;
  std::uintptr_t stack;
  std::uintptr_t frame;
};

[[gnu::always_inline]] inline registers own_registers() noexcept {
  registers own{};
#if defined(__x86_64__)
  asm volatile("mov %%rbp, %2; mov %%rsp, %1; lea 0(%%rip), %0"
               : "=a"(own.next_instruction), "=c"(own.stack), "=d"(own.frame)::"memory");
#else
  asm volatile("mov %2, x29; mov %1, sp; adr %0, . + 4"
               : "=r"(own.next_instruction), "=r"(own.stack), "=r"(own.frame)::"memory", "x30");
#endif
  return own;
}

bool leave_signal_frame([[maybe_unused]] registers& state,
                        [[maybe_unused]] readable_range& memory) noexcept {
#if defined(__x86_64__)
  const std::uintptr_t saved = state.stack + offsetof(ucontext_t, uc_mcontext.gregs);
  const bool is_read = memory.read(saved + REG_RIP * sizeof(greg_t), state.next_instruction) &&
                       memory.read(saved + REG_RBP * sizeof(greg_t), state.frame) &&
                       memory.read(saved + REG_RSP * sizeof(greg_t), state.stack);
  ++state.next_instruction;  // As if it were a return address.
  return is_read;
#else
  return false;
#endif
}

[[gnu::always_inline]] inline bool leave_frame(frame_rule rule, registers& state,
                                               readable_range& memory) noexcept {
  const auto plus = [](std::uintptr_t address, std::int64_t offset) {
    return address + static_cast<std::uintptr_t>(offset);
  };
  const auto base = static_cast<frame_base>(rule.base);
  std::uintptr_t top =
      plus(base == frame_base::stack_pointer ? state.stack : state.frame, rule.offset);
  if (base != frame_base::stack_pointer && base != frame_base::frame_pointer) [[unlikely]] {
    if (base == frame_base::signal) return leave_signal_frame(state, memory);
    if (base != frame_base::realigned || !memory.read(top, top) ||
        !memory.read(state.frame, state.frame)) {
      return false;
    }
  }
  if (top <= state.stack) return false;
  state.stack = top;
  if (!memory.read(plus(top, rule.return_slot * 8L), state.next_instruction)) return false;
#if defined(__aarch64__)
  state.next_instruction = address_of(state.next_instruction);  // Strips a signature.
#endif
  return rule.frame_pointer_slot == 0 ||
         memory.read(plus(top, rule.frame_pointer_slot * 8L), state.frame);
}

}  // namespace

call_site find_call_site(std::uintptr_t return_address) noexcept { return cached(return_address); }

[[gnu::noinline]] unwound unwind(std::span<place> frames) noexcept {
  registers state = own_registers();
  readable_range memory = known_stack;
  memory.start_at(state.stack);
  unwound result{0, true};
  while (result.depth < frames.size()) {
    const call_site site = cached(state.next_instruction);
    if (site.rule.is_ours == 0) frames[result.depth++] = site.where;
    if (!leave_frame(site.rule, state, memory) || state.next_instruction == 0) {
      result.is_partial = static_cast<frame_base>(site.rule.base) != frame_base::outermost &&
                          state.next_instruction != 0;
      break;
    }
  }
  known_stack = memory;
  return result;
}

record_id intern_own_stack() noexcept {
  decltype(stack_record::frames) frames;  // NOLINT(*-member-init): unwind() fills what is read.
  const unwound found = unwind(frames);
  return intern_stack({frames.data(), found.depth}, found.is_partial);
}

}  // namespace spinpark::detail::profile
