// An ELF file that a sampled process has mapped: its extent, and how to unwind through its code.
#pragma once

#include <elfutils/libdw.h>
#include <memory>
#include <span>
#include <string>
#include <unordered_map>
#include <vector>

#include "../profile_file.hpp"

namespace spinpark::profiler {

// How to get from a frame to its caller's. Offsets are from the caller's stack pointer.
struct unwind_rule {
  enum class base { unknown, outermost, stack_pointer, frame_pointer, indirect };

  base from = base::unknown;
  std::int64_t frame_size = 0;      // What to add to `from` for the caller's stack pointer.
  std::int64_t return_address = 0;  // Zero if it is still in a register.
  std::int64_t frame_pointer = 0;   // Likewise.
  std::uint64_t locals = 0;         // The bytes that the prologue reserves, if that can be told.
};

// Addresses are the file's own.
class code_file {
 public:
  // Gives it a module record, under `recorded_path`. Null if it cannot be read as ELF.
  static std::unique_ptr<code_file> open(const std::string& path, const std::string& recorded_path);

  [[nodiscard]] record_id module() const { return module_; }
  [[nodiscard]] std::uint64_t first_page() const { return first_page_; }
  [[nodiscard]] std::uint64_t end() const { return end_; }

  const unwind_rule& rule_at(std::uint64_t address);

  // The start of the last function at or before `address`, or zero.
  [[nodiscard]] std::uint64_t function_at(std::uint64_t address) const;

 private:
  struct index_row {
    std::int32_t function;
    std::int32_t entry;
  };

  void read_index(const GElf_Phdr& segment);
  [[nodiscard]] std::uint64_t locals_at(std::uint64_t address) const;

  cli::descriptor file_;
  std::unique_ptr<Elf, int (*)(Elf*)> elf_{nullptr, elf_end};
  std::unique_ptr<Dwarf_CFI, int (*)(Dwarf_CFI*)> tables_{nullptr, dwarf_cfi_end};
  std::vector<GElf_Phdr> segments_;
  std::vector<index_row> index_;
  std::uint64_t index_address_ = 0;
  record_id module_ = 0;
  std::uint64_t first_page_ = 0;
  std::uint64_t end_ = 0;
  std::unordered_map<std::uint64_t, unwind_rule> rules_;
};

}  // namespace spinpark::profiler
