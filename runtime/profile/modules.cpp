#include "modules.hpp"

#include <dlfcn.h>
#include <fcntl.h>
#include <link.h>
#include <sys/auxv.h>
#include <cstring>
#include <span>

#include <spinpark/detail/platform.hpp>

#include "profile_file.hpp"

namespace spinpark::detail::profile {
namespace {

struct loaded_module {
  std::uintptr_t bias = 0;
  const char* name = nullptr;  // Null if there is no such module.
  std::span<const Elf64_Phdr> segments;
};

#ifdef DLFO_STRUCT_HAS_EH_DBASE

// Takes no lock.
loaded_module find_module(std::uintptr_t address) noexcept {
  dl_find_object found{};
  if (_dl_find_object(reinterpret_cast<void*>(address), &found) != 0) return {};
  const link_map& map = *found.dlfo_link_map;
  if (map.l_name[0] == '\0') {  // The program, whose mapping may be reported in pieces.
    return {map.l_addr,
            map.l_name,
            {reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR)), getauxval(AT_PHNUM)}};
  }
  const auto* start = static_cast<const char*>(found.dlfo_map_start);
  const auto* elf = static_cast<const Elf64_Ehdr*>(found.dlfo_map_start);
  const auto size = static_cast<std::size_t>(static_cast<const char*>(found.dlfo_map_end) - start);
  if (std::memcmp(start, ELFMAG, SELFMAG) != 0 || elf->e_phoff >= size) return {};
  return {map.l_addr,
          map.l_name,
          {reinterpret_cast<const Elf64_Phdr*>(start + elf->e_phoff), elf->e_phnum}};
}

#else

// glibc 2.34 has only this way, which takes the loader's lock.
loaded_module find_module(std::uintptr_t address) noexcept {
  struct search {
    std::uintptr_t address;
    loaded_module found;
  } wanted{address, {}};
  dl_iterate_phdr(
      [](dl_phdr_info* info, std::size_t /*size*/, void* context) {
        auto& [sought, found] = *static_cast<search*>(context);
        const std::span segments(info->dlpi_phdr, info->dlpi_phnum);
        for (const Elf64_Phdr& part : segments) {
          if (part.p_type == PT_LOAD && sought - info->dlpi_addr - part.p_vaddr < part.p_memsz) {
            found = {info->dlpi_addr, info->dlpi_name, segments};
          }
        }
        return found.name != nullptr ? 1 : 0;
      },
      &wanted);
  return wanted.found;
}

#endif

void read_build_id(const loaded_module& module, const Elf64_Phdr& notes,
                   module_record& record) noexcept {
  const std::size_t alignment = notes.p_align == 8 ? 8 : 4;
  const auto aligned = [=](std::size_t size) { return (size + alignment - 1) & ~(alignment - 1); };
  const auto* start = reinterpret_cast<const char*>(module.bias + notes.p_vaddr);
  for (std::size_t offset = 0; offset + sizeof(Elf64_Nhdr) <= notes.p_memsz;) {
    const auto& note = *reinterpret_cast<const Elf64_Nhdr*>(start + offset);
    const char* owner = start + offset + sizeof note;
    const std::size_t body = aligned(offset + sizeof note + note.n_namesz);
    offset = aligned(body + note.n_descsz);
    if (offset <= notes.p_memsz && note.n_type == NT_GNU_BUILD_ID && note.n_namesz == 4 &&
        std::memcmp(owner, "GNU", 4) == 0 && note.n_descsz <= record.build_id.size()) {
      record.build_id_size = note.n_descsz;
      std::memcpy(record.build_id.data(), start + body, note.n_descsz);
    }
  }
}

// Follows /proc/self/maps a letter at a time, to the path on the line that covers an address.
class mapped_path {
 public:
  mapped_path(std::uintptr_t address, std::span<char> path) noexcept
      : address_(address), path_(path) {}

  // Returns whether the path is complete.
  bool take(char letter) noexcept {
    if (letter == '\n') {
      range_ = {};
      field_ = 0;
      return length_ != 0;
    }
    if (field_ < range_.size()) {
      const int digit = letter <= '9' ? letter - '0' : letter - 'a' + 10;
      if (digit < 0) {
        ++field_;
      } else {
        range_[field_] = range_[field_] * 16 + static_cast<unsigned>(digit);
      }
    } else if (range_[0] <= address_ && address_ < range_[1] && (length_ != 0 || letter == '/') &&
               length_ < path_.size()) {
      path_[length_++] = letter;
    }
    return false;
  }

 private:
  std::uintptr_t address_;
  std::span<char> path_;
  std::array<std::uintptr_t, 2> range_{};
  std::size_t field_ = 0;
  std::size_t length_ = 0;
};

// The loader's name is empty for the program, and may be relative to a folder that it has left.
void read_path(const loaded_module& module, module_record& record) noexcept {
  const long maps = module.name[0] == '/'
                        ? -1
                        : system_call(SYS_openat, AT_FDCWD, argument("/proc/self/maps"), O_CLOEXEC);
  if (maps >= 0) {
    mapped_path path(reinterpret_cast<std::uintptr_t>(module.segments.data()), record.path);
    std::array<char, 512> block{};
    for (long size = 1; size > 0;) {
      size = system_call(SYS_read, maps, argument(block.data()), sizeof block);
      if (std::any_of(block.begin(), block.begin() + std::max(size, 0L),
                      [&](char letter) { return path.take(letter); })) {
        break;
      }
    }
    system_call(SYS_close, maps);
  }
  if (record.path[0] != '\0') return;
  const char* name =
      module.name[0] != '\0' ? module.name : reinterpret_cast<const char*>(getauxval(AT_EXECFN));
  std::memcpy(record.path.data(), name, strnlen(name, record.path.size()));
}

[[gnu::noinline]] record_id enter_module(const loaded_module& module) noexcept {
  module_record wanted{};
  wanted.load_bias = module.bias;
  for (const Elf64_Phdr& part : module.segments) {
    if (part.p_type == PT_NOTE) read_build_id(module, part, wanted);
    if (part.p_type == PT_LOAD) wanted.end_address = part.p_vaddr + part.p_memsz;
  }
  read_path(module, wanted);
  for (record_id id = file.used<module_record>(); id > 0; --id) {
    const module_record& known = *file.find<module_record>(id);
    if (is_ready(known) && known.build_id == wanted.build_id && known.path == wanted.path)
      return id;
  }
  return file.create<module_record>([&](module_record& record) { record = wanted; });
}

record_id id_of(const loaded_module& module) noexcept {
  static constinit std::array<std::uint64_t, 1024> recent{};  // A hash over an id.
  const std::uint64_t hash =
      mix(mix(1, load(module_epoch)), reinterpret_cast<std::uintptr_t>(module.segments.data()));
  std::uint64_t& slot = recent[hash >> 54];
  std::uint64_t seen = load(slot);
  if (seen >> 16 != hash >> 16) {
    seen = hash >> 16 << 16 | enter_module(module);
    store(slot, seen);
  }
  return seen & 0xffff;
}

}  // namespace

location locate(std::uintptr_t address) noexcept {
  location found{make_place(0, address), nullptr, false};
  const loaded_module module = find_module(address);
  if (module.name == nullptr) return found;
  for (const Elf64_Phdr& part : module.segments) {
    const auto* start = reinterpret_cast<const std::uint8_t*>(module.bias + part.p_vaddr);
    if (part.p_type == PT_GNU_EH_FRAME) found.unwind_index = start;
    if (part.p_type == PT_DYNAMIC) found.is_ours = static_cast<const void*>(start) == _DYNAMIC;
  }
  if (const record_id id = id_of(module)) found.where = make_place(id, address - module.bias);
  return found;
}

}  // namespace spinpark::detail::profile
