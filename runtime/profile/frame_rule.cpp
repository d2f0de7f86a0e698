// The formats are those of DWARF 5, section 6.4, and of the Linux Standard Base's .eh_frame.
#include "frame_rule.hpp"

#include <algorithm>
#include <array>
#include <cstring>
#include <span>
#include <string_view>

namespace spinpark::detail::profile {
namespace {

#if defined(__x86_64__)
constexpr std::uint64_t frame_register = 6;
constexpr std::uint64_t stack_register = 7;
#else
constexpr std::uint64_t frame_register = 29;
constexpr std::uint64_t stack_register = 31;
#endif

class cursor {
 public:
  explicit cursor(const std::uint8_t* start) noexcept : next_(start) {}

  [[nodiscard]] const std::uint8_t* position() const noexcept { return next_; }
  void skip(std::uint64_t bytes) noexcept { next_ += bytes; }

  template <class T = std::uint8_t>
  T fixed() noexcept {
    T value{};
    std::memcpy(&value, next_, sizeof value);
    next_ += sizeof value;
    return value;
  }

  std::uint64_t unsigned_number() noexcept { return number(/*is_signed=*/false); }
  std::int64_t signed_number() noexcept { return static_cast<std::int64_t>(number(true)); }

  // The value as it is written, without its base.
  std::uint64_t encoded(std::uint8_t encoding) noexcept {
    switch (encoding & 7) {
      case 1: return number(/*is_signed=*/(encoding & 8) != 0);
      case 2: return fixed<std::uint16_t>();
      case 3: return fixed<std::uint32_t>();
      default: return fixed<std::uint64_t>();
    }
  }

  // A length, then that many bytes.
  cursor block() noexcept {
    const std::uint64_t size = unsigned_number();
    const cursor start = *this;
    skip(size);
    return start;
  }

 private:
  std::uint64_t number(bool is_signed) noexcept {
    std::uint64_t value = 0;
    for (unsigned shift = 0; shift < 64;) {
      const std::uint8_t byte = fixed();
      value |= std::uint64_t{byte & 0x7fU} << shift;
      shift += 7;
      if (byte >= 0x80) continue;
      if (is_signed && byte >= 0x40 && shift < 64) value |= ~std::uint64_t{0} << shift;
      break;
    }
    return value;
  }

  const std::uint8_t* next_;
};

// What several functions' entries share.
struct common_entry {
  explicit common_entry(cursor in) noexcept {
    const auto length = in.fixed<std::uint32_t>();
    end = in.position() + length;
    in.skip(4);
    const std::uint8_t version = in.fixed();
    const std::string_view features = reinterpret_cast<const char*>(in.position());
    in.skip(features.size() + 1);
    code_unit = in.unsigned_number();
    data_unit = in.signed_number();
    return_register = version == 1 ? in.fixed() : in.unsigned_number();
    has_extras = features.starts_with('z');
    cursor extras = has_extras ? in.block() : in;
    for (const char feature : features) {
      if (feature == 'R') address_encoding = extras.fixed();
      if (feature == 'P') extras.encoded(extras.fixed());
      if (feature == 'L') extras.skip(1);
      if (feature == 'S') is_signal_frame = true;
    }
    instructions = in.position();
  }

  const std::uint8_t* instructions;
  const std::uint8_t* end;
  std::uint64_t code_unit;
  std::int64_t data_unit;
  std::uint64_t return_register;
  std::uint8_t address_encoding = 0;
  bool has_extras;
  bool is_signal_frame = false;
};

// Runs call frame instructions, following only the registers that lead to the next frame.
class interpreter {
 public:
  interpreter(const common_entry& common, std::uint64_t target) noexcept
      : common_(common), target_(target) {
    run(cursor(common.instructions), common.end);
    initial_ = row_;
  }

  void run(cursor in, const std::uint8_t* end) noexcept {
    while (in.position() < end && reached_ <= target_ && is_understood_) step(in);
  }

  [[nodiscard]] frame_rule rule() const noexcept {
    constexpr std::int64_t farthest_base = 1 << 26;
    constexpr std::int64_t farthest_slot = 8 << 15;
    frame_rule found{};
    const auto set_base = [&](frame_base base) { found.base = static_cast<unsigned>(base) & 7; };
    if (!is_understood_) return found;
    if (row_.return_address == undefined) set_base(frame_base::outermost);
    const std::int64_t saved_frame = row_.is_realigned ? 0 : row_.frame_pointer;
    if (row_.return_address >= 0 || row_.return_address < -farthest_slot || saved_frame > 0 ||
        saved_frame < -farthest_slot || std::abs(row_.offset) >= farthest_base) {
      return found;
    }
    if (row_.base_register == stack_register) set_base(frame_base::stack_pointer);
    if (row_.base_register == frame_register) set_base(frame_base::frame_pointer);
    if (row_.is_realigned) set_base(frame_base::realigned);
#pragma GCC diagnostic push
#pragma GCC diagnostic ignored "-Wconversion"  // The ranges were checked above.
    found.offset = row_.offset;
#pragma GCC diagnostic pop
    found.return_slot = static_cast<std::int16_t>(row_.return_address / 8);
    found.frame_pointer_slot = static_cast<std::int16_t>(saved_frame / 8);
    return found;
  }

 private:
  // A register is at a negative offset from the canonical address, or else:
  static constexpr std::int64_t unchanged = 0;
  static constexpr std::int64_t undefined = 1;
  static constexpr std::int64_t elsewhere = 2;
  static constexpr std::uint64_t no_register = ~std::uint64_t{0};

  struct row {
    std::uint64_t base_register = no_register;
    std::int64_t offset = 0;
    bool is_realigned = false;
    std::int64_t return_address = unchanged;
    std::int64_t frame_pointer = unchanged;
  };

  void set(std::uint64_t which, std::int64_t where) noexcept {
    if (which == common_.return_register) row_.return_address = where;
    if (which == frame_register) row_.frame_pointer = where;
  }

  void restore(std::uint64_t which) noexcept {
    set(which, which == frame_register ? initial_.frame_pointer : initial_.return_address);
  }

  void set_base_register(std::uint64_t which) noexcept {
    row_.base_register = which;
    row_.is_realigned = false;
  }

  // GCC's one expression for ordinary code, in a frame that realigns the stack.
  void set_base_expression(cursor expression) noexcept {
    constexpr std::uint8_t register_plus_offset = 0x70;
    constexpr std::uint8_t dereference = 0x06;
    set_base_register(no_register);
    if (expression.fixed() != register_plus_offset + frame_register) return;
    row_.offset = expression.signed_number();
    row_.is_realigned = expression.fixed() == dereference;
  }

  void step(cursor& in) noexcept {
    const std::uint8_t code = in.fixed();
    const auto plain = [&] { return static_cast<std::int64_t>(in.unsigned_number()); };
    const auto advance = [&](std::uint64_t units) { reached_ += units * common_.code_unit; };
    switch (code >> 6) {
      case 1: return advance(code & 63U);
      case 2: return set(code & 63U, plain() * common_.data_unit);
      case 3: return restore(code & 63U);
      default: break;
    }
    switch (code) {
      case 0x00:          // nop
      case 0x2d: return;  // negate_ra_state: signatures are always stripped.
      case 0x02: return advance(in.fixed());
      case 0x03: return advance(in.fixed<std::uint16_t>());
      case 0x04: return advance(in.fixed<std::uint32_t>());
      case 0x0a:  // remember_state
        is_understood_ = depth_ < remembered_.size();
        if (is_understood_) remembered_[depth_++] = row_;
        return;
      case 0x0b:  // restore_state
        is_understood_ = depth_ > 0;
        if (is_understood_) row_ = remembered_[--depth_];
        return;
      case 0x0c: set_base_register(in.unsigned_number()); [[fallthrough]];  // def_cfa
      case 0x0e: row_.offset = plain(); return;                             // def_cfa_offset
      case 0x12: set_base_register(in.unsigned_number()); [[fallthrough]];  // The same, signed.
      case 0x13: row_.offset = in.signed_number() * common_.data_unit; return;
      case 0x0d: return set_base_register(in.unsigned_number());
      case 0x0f: return set_base_expression(in.block());
      case 0x2e: plain(); return;  // args_size
      default: return step_for_register(code, in.unsigned_number(), in);
    }
  }

  void step_for_register(std::uint8_t code, std::uint64_t which, cursor& in) noexcept {
    switch (code) {
      case 0x05:  // offset_extended
        return set(which, static_cast<std::int64_t>(in.unsigned_number()) * common_.data_unit);
      case 0x11: return set(which, in.signed_number() * common_.data_unit);
      case 0x06: return restore(which);
      case 0x07: return set(which, undefined);
      case 0x08: return set(which, unchanged);
      case 0x09:  // register, val_offset, val_offset_sf
      case 0x14:
      case 0x15: in.unsigned_number(); return set(which, elsewhere);
      case 0x10:  // expression, val_expression
      case 0x16: in.block(); return set(which, elsewhere);
      default: is_understood_ = false;
    }
  }

  const common_entry& common_;
  std::uint64_t target_;
  std::uint64_t reached_ = 0;
  row row_;
  row initial_;
  std::array<row, 4> remembered_;
  std::size_t depth_ = 0;
  bool is_understood_ = true;
};

// Whether the function begins by storing its first argument in its frame, as both compilers' do
// at -O0. A wrong answer changes only how much of a holder's stack is kept.
bool looks_unoptimized(const std::uint8_t* function, std::uint64_t size) noexcept {
  constexpr std::uint64_t longest_prologue = 28;
  if (size < longest_prologue) return false;
#if defined(__x86_64__)
  std::string_view code(reinterpret_cast<const char*>(function), longest_prologue);
  const auto skip = [&](std::string_view opcode, std::size_t operand = 0) {
    const bool is_next = code.starts_with(opcode);
    if (is_next) code.remove_prefix(opcode.size() + operand);
    return is_next;
  };
  skip("\xf3\x0f\x1e\xfa");                                       // endbr64
  if (!skip("\x55\x48\x89\xe5")) return false;                    // push %rbp; mov %rsp, %rbp
  skip("\x41\x54");                                               // push %r12
  skip("S");                                                      // push %rbx
  return (skip("\x48\x83\xec", 1) || skip("\x48\x81\xec", 4)) &&  // sub $N, %rsp
         (skip("\x48\x89\x7d") || skip("\x48\x89\xbd"));          // mov %rdi, -N(%rbp)
#else
  const std::span code(reinterpret_cast<const std::uint32_t*>(function), 5);
  return std::any_of(code.begin(), code.end(), [](std::uint32_t word) {
    return (word & 0xffc003ff) == 0xf90003e0 ||  // str x0, [sp, N]
           (word & 0xffe00fff) == 0xf80003a0;    // stur x0, [x29, -N]
  });
#endif
}

}  // namespace

frame_rule read_frame_rule(const std::uint8_t* unwind_index, std::uintptr_t instruction) noexcept {
  // Every linker writes this form of the sorted table: 32-bit offsets from the section's start.
  constexpr std::array<std::uint8_t, 4> usual_form{1, 0x1b, 0x03, 0x3b};
  if (unwind_index == nullptr || !std::equal(usual_form.begin(), usual_form.end(), unwind_index)) {
    return {};
  }
  struct index_row {
    std::int32_t function;
    std::int32_t entry;
  };
  const std::span rows(reinterpret_cast<const index_row*>(unwind_index + 12),
                       cursor(unwind_index + 8).fixed<std::uint32_t>());
  const auto sought =
      static_cast<std::int64_t>(instruction - reinterpret_cast<std::uintptr_t>(unwind_index));
  const auto after = std::partition_point(
      rows.begin(), rows.end(), [=](const index_row& row) { return row.function <= sought; });
  if (after == rows.begin()) return {};
  const index_row& found = *(after - 1);

  cursor in(unwind_index + found.entry);
  const auto length = in.fixed<std::uint32_t>();
  if (length == ~std::uint32_t{0}) return {};
  const std::uint8_t* body = in.position();
  const common_entry common(cursor(body - in.fixed<std::uint32_t>()));
  in.encoded(common.address_encoding);
  const std::uint64_t size = in.encoded(common.address_encoding);
  const auto target = static_cast<std::uint64_t>(sought - found.function);
  if (target >= size) return {};
  if (common.has_extras) in.block();

  interpreter machine(common, target);
  machine.run(in, body + length);
  frame_rule rule = machine.rule();
  if (common.is_signal_frame) rule.base = static_cast<unsigned>(frame_base::signal);
  rule.is_unoptimized = looks_unoptimized(unwind_index + found.function, size) ? 1 : 0;
  return rule;
}

}  // namespace spinpark::detail::profile
