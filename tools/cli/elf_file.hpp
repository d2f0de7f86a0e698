// What an ELF file asks of the dynamic loader.
#pragma once

#include <optional>
#include <string>
#include <vector>

namespace spinpark::cli {

struct elf_architecture {
  unsigned word_size = 0;
  unsigned byte_order = 0;
  unsigned machine = 0;

  bool operator==(const elf_architecture&) const = default;
};

// Only the architecture is filled in for a file whose word size or byte order is not ours.
struct elf_file {
  elf_architecture architecture;
  std::string loader;  // Empty if the kernel starts the file directly.
  std::string soname;
  std::vector<std::string> libraries;
};

// Nothing if the file cannot be read, is not ELF, or has damaged headers.
std::optional<elf_file> read_elf_file(const std::string& path);

}  // namespace spinpark::cli
