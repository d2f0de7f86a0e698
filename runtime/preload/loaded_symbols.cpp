#include "loaded_symbols.hpp"

#include <link.h>
#include <cstddef>
#include <cstdint>
#include <string_view>

namespace spinpark::detail {
namespace {

template <class T>
T* at_address(std::uintptr_t address) noexcept {
  return reinterpret_cast<T*>(address);
}

template <class T>
const T* at_offset(const void* base, std::size_t offset) noexcept {
  return at_address<const T>(reinterpret_cast<std::uintptr_t>(base) + offset);
}

std::uint32_t gnu_hash(std::string_view name) noexcept {
  std::uint32_t hash = 5381;
  for (const char letter : name) hash = hash * 33 + static_cast<unsigned char>(letter);
  return hash;
}

class loaded_object {
 public:
  explicit loaded_object(const dl_phdr_info& info) noexcept : base_(info.dlpi_addr) {
    for (int index = 0; index < info.dlpi_phnum; ++index) {
      const Elf64_Phdr& segment = info.dlpi_phdr[index];
      if (segment.p_type == PT_DYNAMIC) dynamic_ = at_address<Elf64_Dyn>(base_ + segment.p_vaddr);
    }
  }

  [[nodiscard]] bool is_ours() const noexcept { return dynamic_ == _DYNAMIC; }
  [[nodiscard]] bool is_libc() const noexcept {
    return find("gnu_get_libc_version", nullptr) != nullptr;
  }

  [[nodiscard]] void* find(std::string_view name, const char* version) const noexcept {
    const auto* header = table<std::uint32_t>(DT_GNU_HASH);
    if (header == nullptr || header[0] == 0) return nullptr;
    const std::uint32_t bucket_count = header[0];
    const std::uint32_t first_hashed = header[1];
    const std::uint32_t bloom_words = header[2];
    const auto* buckets = at_offset<std::uint32_t>(header + 4, bloom_words * sizeof(Elf64_Addr));
    const std::uint32_t* chain = buckets + bucket_count;

    std::uint32_t index = buckets[gnu_hash(name) % bucket_count];
    if (index == 0 || index < first_hashed) return nullptr;
    for (;; ++index) {
      const Elf64_Sym& symbol = table<Elf64_Sym>(DT_SYMTAB)[index];
      if (symbol.st_shndx != SHN_UNDEF && ELF64_ST_TYPE(symbol.st_info) != STT_GNU_IFUNC &&
          name == text(symbol.st_name) && has_version(index, version)) {
        return at_address<void>(base_ + symbol.st_value);
      }
      const bool chain_ends = (chain[index - first_hashed] & 1) != 0;
      if (chain_ends) return nullptr;
    }
  }

 private:
  template <class T>
  [[nodiscard]] const T* table(Elf64_Sxword tag) const noexcept {
    for (const Elf64_Dyn* entry = dynamic_; entry != nullptr && entry->d_tag != DT_NULL; ++entry) {
      if (entry->d_tag != tag) continue;
      // The loader relocates some entries and not others.
      const std::uintptr_t address = entry->d_un.d_ptr;
      return at_address<const T>(address < base_ ? base_ + address : address);
    }
    return nullptr;
  }

  [[nodiscard]] std::string_view text(std::size_t offset) const noexcept {
    return table<char>(DT_STRTAB) + offset;
  }

  [[nodiscard]] bool has_version(std::uint32_t symbol, const char* version) const noexcept {
    constexpr unsigned not_default = 0x8000;
    const auto* versions = table<Elf64_Versym>(DT_VERSYM);
    if (version == nullptr) return versions == nullptr || (versions[symbol] & not_default) == 0;
    const auto* definition = table<Elf64_Verdef>(DT_VERDEF);
    if (versions == nullptr || definition == nullptr) return false;
    while (definition->vd_ndx != (versions[symbol] & ~not_default)) {
      if (definition->vd_next == 0) return false;
      definition = at_offset<Elf64_Verdef>(definition, definition->vd_next);
    }
    return text(at_offset<Elf64_Verdaux>(definition, definition->vd_aux)->vda_name) == version;
  }

  std::uintptr_t base_;
  const Elf64_Dyn* dynamic_ = nullptr;
};

// Calls `is_done(object)` in load order until it returns true.
template <class IsDone>
void search_objects(IsDone is_done) noexcept {
  dl_iterate_phdr(
      [](dl_phdr_info* info, std::size_t /*size*/, void* context) {
        return (*static_cast<IsDone*>(context))(loaded_object(*info)) ? 1 : 0;
      },
      &is_done);
}

}  // namespace

void* find_in_libc(const char* name, const char* version) noexcept {
  void* found = nullptr;
  search_objects([&](const loaded_object& object) {
    if (object.is_libc()) found = object.find(name, version);
    return found != nullptr;
  });
  return found;
}

// Stops at libc, because objects after it may be unloaded.
void* find_next(const char* name) noexcept {
  void* found = nullptr;
  bool is_past_ours = false;
  search_objects([&](const loaded_object& object) {
    if (is_past_ours || object.is_libc()) found = object.find(name, nullptr);
    is_past_ours |= object.is_ours();
    return found != nullptr;
  });
  return found;
}

}  // namespace spinpark::detail
