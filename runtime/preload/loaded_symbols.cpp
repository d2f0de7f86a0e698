#include "loaded_symbols.hpp"

#include <link.h>
#include <algorithm>
#include <cstddef>
#include <cstdint>
#include <string_view>

#include <spinpark/detail/cpu_allowance.hpp>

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

class hash_table {
 public:
  explicit hash_table(const std::uint32_t* header) noexcept : header_(header) {}

  [[nodiscard]] std::uint32_t bucket_count() const noexcept {
    return header_ != nullptr ? header_[0] : 0;
  }

  // Calls `is_done(symbol_index)` for the bucket's symbols until it returns true.
  template <class IsDone>
  bool any_in_bucket(std::uint32_t bucket, IsDone is_done) const noexcept {
    const std::uint32_t first_hashed = header_[1];
    const std::uint32_t bloom_words = header_[2];
    const auto* buckets = at_offset<std::uint32_t>(header_ + 4, bloom_words * sizeof(Elf64_Addr));
    const std::uint32_t* chain = buckets + bucket_count();

    std::uint32_t index = buckets[bucket];
    if (index == 0 || index < first_hashed) return false;
    for (; !is_done(index); ++index) {
      const bool chain_ends = (chain[index - first_hashed] & 1) != 0;
      if (chain_ends) return false;
    }
    return true;
  }

 private:
  const std::uint32_t* header_;
};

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
    const hash_table hashes(table<std::uint32_t>(DT_GNU_HASH));
    if (hashes.bucket_count() == 0) return nullptr;
    void* found = nullptr;
    hashes.any_in_bucket(gnu_hash(name) % hashes.bucket_count(), [&](std::uint32_t index) {
      const Elf64_Sym& symbol = table<Elf64_Sym>(DT_SYMTAB)[index];
      if (symbol.st_shndx != SHN_UNDEF && ELF64_ST_TYPE(symbol.st_info) != STT_GNU_IFUNC &&
          name == text(symbol.st_name) && has_version(index, version)) {
        found = at_address<void>(base_ + symbol.st_value);
      }
      return found != nullptr;
    });
    return found;
  }

  // Whether a symbol under a version that `wants_version` has a name that `wants_name`.
  template <class WantsVersion, class WantsName>
  [[nodiscard]] bool defines(WantsVersion wants_version, WantsName wants_name) const noexcept {
    const hash_table hashes(table<std::uint32_t>(DT_GNU_HASH));
    const auto* symbols = table<Elf64_Sym>(DT_SYMTAB);
    const auto* versions = table<Elf64_Versym>(DT_VERSYM);
    return any_version([&](unsigned number, std::string_view version) {
      if (!wants_version(version)) return false;
      const auto is_wanted = [&](std::uint32_t index) {
        return (versions[index] & ~not_default) == number &&
               wants_name(text(symbols[index].st_name));
      };
      for (std::uint32_t bucket = 0; bucket < hashes.bucket_count(); ++bucket) {
        if (hashes.any_in_bucket(bucket, is_wanted)) return true;
      }
      return false;
    });
  }

 private:
  static constexpr unsigned not_default = 0x8000;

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

  // Whether `test(number, name)` holds for a version that the object defines.
  template <class Test>
  [[nodiscard]] bool any_version(Test test) const noexcept {
    const auto* definition = table<Elf64_Verdef>(DT_VERDEF);
    if (definition == nullptr || table<Elf64_Versym>(DT_VERSYM) == nullptr) return false;
    while (!test(definition->vd_ndx,
                 text(at_offset<Elf64_Verdaux>(definition, definition->vd_aux)->vda_name))) {
      if (definition->vd_next == 0) return false;
      definition = at_offset<Elf64_Verdef>(definition, definition->vd_next);
    }
    return true;
  }

  [[nodiscard]] bool has_version(std::uint32_t symbol, const char* version) const noexcept {
    const auto* versions = table<Elf64_Versym>(DT_VERSYM);
    if (version == nullptr) return versions == nullptr || (versions[symbol] & not_default) == 0;
    return any_version([&](unsigned number, std::string_view name) {
      return number == (versions[symbol] & ~not_default) && name == version;
    });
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

bool libc_has_symbol_after(unsigned minor,
                           std::initializer_list<std::string_view> prefixes) noexcept {
  const auto is_later = [&](std::string_view version) {
    return take_field(version, '.') == "GLIBC_2" && leading_number(version) > minor;
  };
  const auto has_prefix = [&](std::string_view name) {
    return std::ranges::any_of(prefixes,
                               [&](std::string_view prefix) { return name.rfind(prefix, 0) == 0; });
  };
  bool found = false;
  search_objects([&](const loaded_object& object) {
    found = object.is_libc() && object.defines(is_later, has_prefix);
    return found;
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
