#include "modules.hpp"

#include <fcntl.h>
#include <link.h>
#include <sys/auxv.h>
#include <cstring>
#include <span>

#include <spinpark/detail/platform.hpp>

#include "../preload/loaded_symbols.hpp"
#include "profile_file.hpp"

namespace spinpark::detail::profile {
namespace {

struct loaded_module {
  std::uintptr_t bias = 0;
  const char* name = nullptr;  // Null if there is no such module.
  std::span<const Elf64_Phdr> segments;
};

// The start of glibc 2.35's dl_find_object, and room for the rest. The function is looked up, since
// importing it would keep the library from loading on 2.34.
struct found_object {
  std::uint64_t flags;
  const char* start;
  const char* end;
  const link_map* map;
  std::array<std::uint64_t, 12> rest;
};
using object_finder = int (*)(std::uintptr_t, found_object*);
constinit object_finder find_object = nullptr;

constinit bool may_open_files = false;

// The latest that were opened by a relative path. A race can garble one, and the build id shows
// that.
constinit std::array<decltype(module_record::path), 16> opened_paths{};
constinit std::uint32_t paths_opened = 0;

// Takes no lock.
loaded_module ask_loader(std::uintptr_t address) noexcept {
  found_object found{};
  if (find_object(address, &found) != 0) return {};
  const link_map& map = *found.map;
  if (map.l_name[0] == '\0') {  // The program, whose mapping may be reported in pieces.
    return {map.l_addr,
            map.l_name,
            {reinterpret_cast<const Elf64_Phdr*>(getauxval(AT_PHDR)), getauxval(AT_PHNUM)}};
  }
  const char* start = found.start;
  const auto* elf = reinterpret_cast<const Elf64_Ehdr*>(start);
  const auto size = static_cast<std::size_t>(found.end - start);
  if (std::memcmp(start, ELFMAG, SELFMAG) != 0 || elf->e_phoff >= size) return {};
  return {map.l_addr,
          map.l_name,
          {reinterpret_cast<const Elf64_Phdr*>(start + elf->e_phoff), elf->e_phnum}};
}

// glibc 2.34 has only this way, which takes the loader's lock.
loaded_module search_modules(std::uintptr_t address) noexcept {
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
// After start-up there may be a sandbox, so what note_dlopen() has not seen is left to the watcher.
void read_path(const loaded_module& module, module_record& record) noexcept {
  const long maps = module.name[0] == '/' || !may_open_files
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
  for (std::uint32_t age = 1; age <= opened_paths.size() && record.path[0] == '\0' &&
                              module.name[0] != '/' && module.name[0] != '\0';
       ++age) {
    const auto& path = opened_paths[(load(paths_opened) - age) % opened_paths.size()];
    if (text_of(path).ends_with(module.name)) record.path = path;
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
  static constinit record_id program = 0;  // Never unloaded, and its path cannot be found again.
  if (module.name[0] == '\0') {
    if (load(program) == 0) store(program, enter_module(module));
    return load(program);
  }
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

void enter_first_modules() noexcept {
  find_object = reinterpret_cast<object_finder>(find_in_libc("_dl_find_object"));
  may_open_files = true;
  dl_iterate_phdr(
      [](dl_phdr_info* info, std::size_t /*size*/, void* /*context*/) {
        const std::string_view name = info->dlpi_name;
        if (name.empty() || (name.front() != '/' && name.find('/') != std::string_view::npos)) {
          id_of({info->dlpi_addr, info->dlpi_name, {info->dlpi_phdr, info->dlpi_phnum}});
        }
        return 0;
      },
      nullptr);
  may_open_files = false;
}

void note_dlopen(const char* name) noexcept {
  const std::string_view relative = name;
  decltype(module_record::path) path{};
  if (relative.starts_with('/') || relative.find('/') == std::string_view::npos) return;
  const long size = system_call(SYS_getcwd, argument(path.data()), sizeof path);
  if (size <= 0 || static_cast<std::size_t>(size) + relative.size() > path.size()) return;
  path[static_cast<std::size_t>(size) - 1] = '/';
  std::copy(relative.begin(), relative.end(), path.begin() + size);
  opened_paths[add(paths_opened, 1) % opened_paths.size()] = path;
}

location locate(std::uintptr_t address) noexcept {
  location found{make_place(0, address), nullptr, false};
  const loaded_module module =
      find_object != nullptr ? ask_loader(address) : search_modules(address);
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
