#include "elf_file.hpp"

#include <elf.h>
#include <array>
#include <bit>
#include <climits>
#include <cstdint>
#include <cstring>
#include <fstream>

namespace spinpark::cli {
namespace {

// Offsets come from the file and may point anywhere, so every read can fail.
class reader {
 public:
  explicit reader(const std::string& path) : file_(path, std::ios::binary) {}

  template <class Record>
  bool read(std::uint64_t offset, Record& record) {
    file_.clear();
    file_.seekg(static_cast<std::streamoff>(offset));
    return !file_.read(reinterpret_cast<char*>(&record), sizeof record).fail();
  }

  std::string text_at(std::uint64_t offset) {
    std::array<char, PATH_MAX> text{};
    read(offset, text);  // A short read leaves zeros, which end the text.
    return {text.data(), strnlen(text.data(), text.size())};
  }

 private:
  std::ifstream file_;
};

using segment_list = std::vector<Elf64_Phdr>;

std::optional<std::uint64_t> offset_of(std::uint64_t address, const segment_list& segments) {
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type == PT_LOAD && address - segment.p_vaddr < segment.p_filesz) {
      return address - segment.p_vaddr + segment.p_offset;
    }
  }
  return std::nullopt;
}

void read_names(reader& file, const Elf64_Phdr& dynamic, const segment_list& segments,
                elf_file& elf) {
  std::optional<std::uint64_t> strings;
  std::vector<Elf64_Dyn> names;
  Elf64_Dyn entry{};
  for (std::uint64_t at = 0; at < dynamic.p_filesz; at += sizeof entry) {
    if (!file.read(dynamic.p_offset + at, entry) || entry.d_tag == DT_NULL) break;
    if (entry.d_tag == DT_STRTAB) strings = offset_of(entry.d_un.d_ptr, segments);
    if (entry.d_tag == DT_NEEDED || entry.d_tag == DT_SONAME) names.push_back(entry);
  }
  if (!strings) return;
  for (const Elf64_Dyn& name : names) {
    std::string& text = name.d_tag == DT_SONAME ? elf.soname : elf.libraries.emplace_back();
    text = file.text_at(*strings + name.d_un.d_val);
  }
}

}  // namespace

std::optional<elf_file> read_elf_file(const std::string& path) {
  reader file(path);
  Elf64_Ehdr header{};
  if (!file.read(0, header) || std::memcmp(header.e_ident, ELFMAG, SELFMAG) != 0) {
    return std::nullopt;
  }
  elf_file elf;
  elf.architecture = {header.e_ident[EI_CLASS], header.e_ident[EI_DATA], header.e_machine};
  constexpr unsigned our_order =
      std::endian::native == std::endian::little ? ELFDATA2LSB : ELFDATA2MSB;
  if (elf.architecture.word_size != ELFCLASS64 || elf.architecture.byte_order != our_order) {
    return elf;
  }

  segment_list segments(header.e_phnum);
  if (segments.empty() || header.e_phentsize != sizeof(Elf64_Phdr)) return std::nullopt;
  for (std::size_t index = 0; index < segments.size(); ++index) {
    if (!file.read(header.e_phoff + index * sizeof(Elf64_Phdr), segments[index])) {
      return std::nullopt;
    }
  }
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type == PT_INTERP) elf.loader = file.text_at(segment.p_offset);
    if (segment.p_type == PT_DYNAMIC) read_names(file, segment, segments, elf);
  }
  return elf;
}

}  // namespace spinpark::cli
