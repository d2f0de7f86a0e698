// /proc gives only the stack and instruction pointers. That is enough for most optimized code. A
// frame that is found from any other register is left by searching for its return address.
#include "remote_stack.hpp"

namespace spinpark::profiler {
namespace {

constexpr std::uint64_t word_size = 8;

// Grows as it is read, since most stacks are short.
class stack_copy {
 public:
  stack_copy(const address_space& space, std::uint64_t start) : space_(space), start_(start) {
    at(start);
  }

  // Zero outside the stack.
  std::uint64_t at(std::uint64_t address) {
    constexpr std::size_t first_words = 512;
    constexpr std::size_t most_words = 1 << 16;
    const std::uint64_t index = (address - start_) / word_size;
    if (index >= words_.size() && index < most_words && !is_whole_) {
      const std::size_t had = words_.size();
      const std::size_t wanted = std::max({first_words, had, index + 1 - had});
      words_.resize(had + wanted);
      words_.resize(had + space_.read(start_ + had * word_size, &words_[had], wanted * word_size) /
                              word_size);
      is_whole_ = words_.size() < had + wanted;
    }
    return index < words_.size() ? words_[index] : 0;
  }

 private:
  const address_space& space_;
  std::uint64_t start_;
  std::vector<std::uint64_t> words_;
  bool is_whole_ = false;
};

struct cursor {
  std::uint64_t instruction;
  std::uint64_t stack;
  std::uint64_t frame = 0;  // Zero until some function is found to have saved it.
};

// A pointer to a function is no return address.
bool may_be_return_address(address_space& space, std::uint64_t value) {
  if (!space.is_code(value)) return false;
  const address_space::location where = space.locate(value);
  return where.code != nullptr && where.code->function_at(where.address) != where.address &&
         where.code->rule_at(where.address - 1).from != unwind_rule::base::unknown;
}

// The search starts above the locals, which may hold return addresses of calls long past.
bool search_for_caller(address_space& space, stack_copy& memory, cursor& at, std::uint64_t locals) {
  constexpr std::uint64_t farthest = 8192;
  const std::uint64_t first = at.stack + locals + word_size;
  for (std::uint64_t slot = first; slot - first < farthest; slot += word_size) {
    const std::uint64_t value = format::address_of(memory.at(slot));
    if (!may_be_return_address(space, value)) continue;
    at = {value, slot + word_size, memory.at(slot - word_size)};
    return true;
  }
  return false;
}

bool leave_remote_frame(address_space& space, stack_copy& memory, cursor& at,
                        const unwind_rule& rule) {
  using base = unwind_rule::base;
  const auto plus = [](std::uint64_t address, std::int64_t offset) {
    return address + static_cast<std::uint64_t>(offset);
  };
#if defined(__aarch64__)
  // Every function that calls keeps a frame record, and the stack pointer is lost after a search.
  if (at.frame >= at.stack) {
    at = {format::address_of(memory.at(at.frame + word_size)), at.frame + 2 * word_size,
          memory.at(at.frame)};
    return true;
  }
#endif
  const bool has_base = rule.from == base::stack_pointer ||
                        (rule.from == base::frame_pointer && at.frame >= at.stack);
  if (!has_base || rule.return_address == 0)
    return search_for_caller(space, memory, at, rule.locals);
  const std::uint64_t top =
      plus(rule.from == base::stack_pointer ? at.stack : at.frame, rule.frame_size);
  if (top <= at.stack) return false;
  at = {format::address_of(memory.at(plus(top, rule.return_address))), top,
        rule.frame_pointer != 0 ? memory.at(plus(top, rule.frame_pointer)) : at.frame};
  return true;
}

}  // namespace

remote_stack unwind_remotely(address_space& space, std::uint64_t instruction,
                             std::uint64_t stack_pointer) {
  constexpr std::uint64_t oldest_mappings = 2'000'000'000;
  constexpr std::uint64_t oldest_with_a_gap = 20'000'000;
  constexpr std::size_t most_frames = std::tuple_size_v<decltype(format::stack_record::frames)>;
  stack_copy memory(space, stack_pointer);  // First, as the thread may wake.
  space.refresh(oldest_mappings);
  remote_stack stack;
  cursor at{instruction, stack_pointer};
  while (stack.frames.size() < most_frames && at.instruction != 0) {
    if (!space.is_code(at.instruction)) space.refresh(oldest_with_a_gap);
    if (!space.is_code(at.instruction)) break;
    const address_space::location where = space.locate(at.instruction);
    if (stack.frames.empty())
      stack.starts_in_preload = where.file_name.starts_with("libspinpark-pr");
    if (where.file_name.starts_with(format::library_name)) {
      stack.passes_recorder = true;
      stack.starts_in_recorder |= stack.frames.empty();
    }
    if (where.file_name.starts_with("libc.so") && stack.frames_in_libc == stack.frames.size())
      ++stack.frames_in_libc;
    stack.frames.push_back(where.place());
    if (where.code == nullptr) break;
    const unwind_rule& rule = where.code->rule_at(where.address - 1);
    stack.is_partial = rule.from != unwind_rule::base::outermost;
    if (rule.from <= unwind_rule::base::outermost || !leave_remote_frame(space, memory, at, rule))
      break;
  }
  return stack;
}

}  // namespace spinpark::profiler
