#include "code_file.hpp"

#include <dwarf.h>
#include <elfutils/libdwelf.h>
#include <cstring>

#include "cli/failure.hpp"
#include "profile/profile_file.hpp"

namespace spinpark::profiler {
namespace {

#if defined(__x86_64__)
constexpr int frame_register = 6;
constexpr int stack_register = 7;
#else
constexpr int frame_register = 29;
constexpr int stack_register = 31;
#endif

// Where the register is saved; zero if it is not, and nothing if it has no value.
std::optional<std::int64_t> saved_at(Dwarf_Frame* frame, int number) {
  std::array<Dwarf_Op, 3> room{};
  Dwarf_Op* steps = nullptr;
  std::size_t count = 0;
  if (dwarf_frame_register(frame, number, room.data(), &steps, &count) != 0) return 0;
  if (count == 0 && steps != nullptr) return {};
  const bool is_plain =
      count == 2 && steps[0].atom == DW_OP_call_frame_cfa && steps[1].atom == DW_OP_plus_uconst;
  return is_plain ? static_cast<std::int64_t>(steps[1].number) : 0;
}

unwind_rule reduced(Dwarf_Frame* frame) {
  using base = unwind_rule::base;
  const std::optional<std::int64_t> return_address =
      saved_at(frame, dwarf_frame_info(frame, nullptr, nullptr, nullptr));
  if (!return_address) return {base::outermost};
  Dwarf_Op* steps = nullptr;
  std::size_t count = 0;
  if (dwarf_frame_cfa(frame, &steps, &count) != 0 || count != 1 || steps->atom != DW_OP_bregx)
    return {base::indirect};
  return {steps->number == stack_register   ? base::stack_pointer
          : steps->number == frame_register ? base::frame_pointer
                                            : base::indirect,
          static_cast<std::int64_t>(steps->number2), *return_address,
          saved_at(frame, frame_register).value_or(0)};
}

}  // namespace

std::unique_ptr<code_file> code_file::open(const std::string& path,
                                           const std::string& recorded_path) {
  auto code = std::make_unique<code_file>();
  try {
    code->file_ = open_regular_file(path);
  } catch (const cli::failure&) {
    return nullptr;
  }
  elf_version(EV_CURRENT);
  // Not mapped, since the file may be truncated.
  code->elf_.reset(elf_begin(code->file_.get(), ELF_C_READ, nullptr));
  GElf_Phdr segment{};
  for (int at = 0; gelf_getphdr(code->elf_.get(), at, &segment) != nullptr; ++at) {
    if (segment.p_type == PT_LOAD) code->segments_.push_back(segment);
    if (segment.p_type == PT_GNU_EH_FRAME) code->read_index(segment);
  }
  if (code->segments_.empty()) return nullptr;
  code->first_page_ =
      code->segments_.front().p_vaddr & ~static_cast<std::uint64_t>(getpagesize() - 1);
  code->end_ = code->segments_.back().p_vaddr + code->segments_.back().p_memsz;
  code->tables_.reset(dwarf_getcfi_elf(code->elf_.get()));
  code->module_ = format::file.create<format::module_record>([&](format::module_record& module) {
    const void* id = nullptr;
    const auto size = static_cast<std::size_t>(
        std::max<ssize_t>(dwelf_elf_gnu_build_id(code->elf_.get(), &id), 0));
    module.build_id_size = static_cast<std::uint32_t>(std::min(size, module.build_id.size()));
    std::copy_n(static_cast<const std::uint8_t*>(id), module.build_id_size,
                module.build_id.begin());
    module.end_address = code->end_;
    recorded_path.copy(module.path.data(), module.path.size());
  });
  return code;
}

// libdw does not say where a function starts, but the sorted table in .eh_frame_hdr does.
void code_file::read_index(const GElf_Phdr& segment) {
  constexpr std::size_t head_size = 12;
  const Elf_Data* data = elf_getdata_rawchunk(
      elf_.get(), static_cast<std::int64_t>(segment.p_offset), segment.p_filesz, ELF_T_BYTE);
  if (data == nullptr || data->d_size < head_size + sizeof(index_row) ||
      std::memcmp(data->d_buf, "\x01\x1b\x03\x3b", 4) != 0)
    return;
  index_.resize((data->d_size - head_size) / sizeof(index_row));
  std::memcpy(index_.data(), static_cast<const char*>(data->d_buf) + head_size,
              index_.size() * sizeof(index_row));
  index_address_ = segment.p_vaddr;
}

std::uint64_t code_file::function_at(std::uint64_t address) const {
  const auto after =
      std::ranges::upper_bound(index_, static_cast<std::int64_t>(address - index_address_), {},
                               [](const index_row& row) { return std::int64_t{row.function}; });
  return after == index_.begin()
             ? 0
             : index_address_ + static_cast<std::uint64_t>(std::int64_t{after[-1].function});
}

// The operand of x86-64's `sub $N, %rsp`, if that is near the function's start.
std::uint64_t code_file::locals_at(std::uint64_t address) const {
  const std::uint64_t start = function_at(address);
  std::string code(std::min<std::uint64_t>(address - start, 64), '\0');
  for (const GElf_Phdr& segment : segments_) {
    if (start - segment.p_vaddr >= segment.p_filesz) continue;
    if (pread(file_.get(), code.data(), code.size(),
              static_cast<off_t>(start - segment.p_vaddr + segment.p_offset)) <= 0)
      return 0;
  }
  const std::size_t narrow = code.find("\x48\x83\xec");
  const std::size_t operand = std::min(narrow, code.find("\x48\x81\xec"));
  if (operand == std::string::npos) return 0;
  std::uint32_t size = 0;
  code.copy(reinterpret_cast<char*>(&size), operand == narrow ? 1 : sizeof size, operand + 3);
  return size;
}

const unwind_rule& code_file::rule_at(std::uint64_t address) {
  const auto [known, is_new] = rules_.try_emplace(address);
  Dwarf_Frame* frame = nullptr;
  if (is_new && tables_ && dwarf_cfi_addrframe(tables_.get(), address, &frame) == 0) {
    known->second = reduced(frame);
    std::free(frame);
    if (known->second.from >= unwind_rule::base::frame_pointer)
      known->second.locals = locals_at(address);
  }
  return known->second;
}

}  // namespace spinpark::profiler
