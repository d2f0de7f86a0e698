// Reads a loaded library's own symbol tables, as they are in its file.
#pragma once

#include <link.h>
#include <cstddef>
#include <cstdint>
#include <span>
#include <string_view>

#include <spinpark/version.hpp>

namespace spinpark::detail {

class loaded_object {
 public:
  // A symbol's place in the table. Zero is no symbol.
  using symbol_index = std::uint32_t;

  explicit loaded_object(const link_map& map) noexcept : base_(map.l_addr) {
    for (const Elf64_Dyn* entry = map.l_ld; entry != nullptr && entry->d_tag != DT_NULL; ++entry) {
      if (entry->d_tag == DT_SYMTAB) symbol_entry_ = entry;
      if (entry->d_tag == DT_SYMTAB) symbols_ = table<Elf64_Sym>(*entry);
      if (entry->d_tag == DT_STRTAB) strings_ = table<char>(*entry);
      if (entry->d_tag == DT_GNU_HASH) gnu_hash_ = table<std::uint32_t>(*entry);
      if (entry->d_tag == DT_HASH) old_hash_ = table<std::uint32_t>(*entry);
      if (entry->d_tag == DT_VERSYM) version_numbers_ = table<Elf64_Versym>(*entry);
      if (entry->d_tag == DT_VERDEF) versions_ = table<Elf64_Verdef>(*entry);
      if (entry->d_tag == DT_SONAME) soname_ = entry->d_un.d_val;
    }
    if (gnu_hash_ != nullptr && gnu_hash_[0] == 0) gnu_hash_ = nullptr;
  }

  [[nodiscard]] std::string_view soname() const noexcept {
    return strings_ != nullptr ? strings_ + soname_ : "";
  }
  [[nodiscard]] const Elf64_Dyn* symbol_entry() const noexcept { return symbol_entry_; }

  // The whole table. Empty without a GNU hash table, which is what gives its size.
  [[nodiscard]] std::span<const Elf64_Sym> symbols() const noexcept {
    if (gnu_hash_ == nullptr) return {};
    symbol_index last = 0;
    for (std::uint32_t bucket = gnu_hash_[0]; last == 0 && bucket > 0;) last = buckets()[--bucket];
    if (last == 0) return {};
    while (!ends_chain(last)) ++last;
    return {symbols_, last + 1};
  }

  // Where symbols() begins to hold definitions.
  [[nodiscard]] symbol_index first_export() const noexcept { return gnu_hash_[1]; }

  [[nodiscard]] std::string_view name_of(symbol_index symbol) const noexcept {
    return strings_ + symbols_[symbol].st_name;
  }

  // Empty if it has none.
  [[nodiscard]] std::string_view version_of(symbol_index symbol) const noexcept {
    if (version_numbers_ == nullptr || version_number(symbol) <= VER_NDX_GLOBAL) return {};
    const Elf64_Verdef* version = versions_;
    while (version != nullptr && version->vd_ndx != version_number(symbol)) {
      version = after(version);
    }
    return version != nullptr ? name_of(*version) : std::string_view();
  }

  [[nodiscard]] void* address_of(symbol_index symbol) const noexcept {
    if (symbol == 0) return nullptr;
    const std::uintptr_t address = base_ + symbols_[symbol].st_value;
    if (ELF64_ST_TYPE(symbols_[symbol].st_info) != STT_GNU_IFUNC) {
      return reinterpret_cast<void*>(address);
    }
    return reinterpret_cast<void* (*)(std::uint64_t)>(address)(/*processor features=*/0);
  }

  // What the loader would bind name@`version` to. With no version, a new program's reference.
  [[nodiscard]] symbol_index find(std::string_view name,
                                  std::string_view version = {}) const noexcept {
    return first_candidate(name, [&](symbol_index symbol) {
      if (symbols_[symbol].st_shndx == SHN_UNDEF || name_of(symbol) != name) return false;
      const std::string_view own = version_of(symbol);
      if (own.empty()) return true;
      if (!version.empty()) return own == version;
      return (version_numbers_[symbol] & not_default) == 0 && own.starts_with("GLIBC_");
    });
  }

  // False if we surely have no symbol with the name of `other`'s. Reads no text.
  [[nodiscard]] bool may_define(const loaded_object& other, symbol_index symbol) const noexcept {
    if (gnu_hash_ == nullptr) return true;
    const std::uint32_t hash = other.chain(symbol) & ~1U;  // The chain has lost the lowest bit.
    const std::uint64_t filter = bloom_filter()[hash / 64 & (gnu_hash_[2] - 1)];
    return (filter >> hash % 64 & 3) != 0 && (filter >> (hash >> gnu_hash_[3]) % 64 & 1) != 0;
  }

  // Whether a symbol under a version that `wants_version` has a name that `wants_name`.
  template <class WantsVersion, class WantsName>
  [[nodiscard]] bool defines(WantsVersion wants_version, WantsName wants_name) const noexcept {
    const std::size_t count = version_numbers_ != nullptr ? symbols().size() : 0;
    for (const Elf64_Verdef* version = versions_; version != nullptr; version = after(version)) {
      if (!wants_version(name_of(*version))) continue;
      for (symbol_index symbol = 1; symbol < count; ++symbol) {
        if (version_number(symbol) == version->vd_ndx && wants_name(name_of(symbol))) return true;
      }
    }
    return false;
  }

 private:
  static constexpr unsigned not_default = 0x8000;

  template <class T>
  static const T* at_offset(const void* base, std::size_t offset) noexcept {
    return reinterpret_cast<const T*>(reinterpret_cast<std::uintptr_t>(base) + offset);
  }

  // The loader relocates some entries and not others.
  template <class T>
  [[nodiscard]] const T* table(const Elf64_Dyn& entry) const noexcept {
    const std::uintptr_t address = entry.d_un.d_ptr;
    return reinterpret_cast<const T*>(address < base_ ? base_ + address : address);
  }

  [[nodiscard]] unsigned version_number(symbol_index symbol) const noexcept {
    return version_numbers_[symbol] & ~not_default;
  }
  static const Elf64_Verdef* after(const Elf64_Verdef* version) noexcept {
    return version->vd_next != 0 ? at_offset<Elf64_Verdef>(version, version->vd_next) : nullptr;
  }
  [[nodiscard]] std::string_view name_of(const Elf64_Verdef& version) const noexcept {
    return strings_ + at_offset<Elf64_Verdaux>(&version, version.vd_aux)->vda_name;
  }

  // A GNU hash table is {buckets, first export, filter words, filter shift}, and then these three.
  [[nodiscard]] const std::uint64_t* bloom_filter() const noexcept {
    return at_offset<std::uint64_t>(gnu_hash_, 4 * sizeof *gnu_hash_);
  }
  [[nodiscard]] const symbol_index* buckets() const noexcept {
    return at_offset<symbol_index>(bloom_filter(), gnu_hash_[2] * sizeof(std::uint64_t));
  }
  [[nodiscard]] std::uint32_t chain(symbol_index symbol) const noexcept {
    return buckets()[gnu_hash_[0] + symbol - first_export()];
  }
  [[nodiscard]] bool ends_chain(symbol_index symbol) const noexcept {
    return (chain(symbol) & 1) != 0;
  }

  // The first symbol that hashes as `name` does and passes `test`.
  template <class Test>
  [[nodiscard]] symbol_index first_candidate(std::string_view name, Test test) const noexcept {
    if (gnu_hash_ == nullptr) return first_old_candidate(name, test);
    std::uint32_t hash = 5381;
    for (const char letter : name) hash = hash * 33 + static_cast<unsigned char>(letter);
    for (symbol_index symbol = buckets()[hash % gnu_hash_[0]]; symbol != 0; ++symbol) {
      if ((chain(symbol) ^ hash) >> 1 == 0 && test(symbol)) return symbol;
      if (ends_chain(symbol)) break;
    }
    return 0;
  }

  // The System V table is {buckets, symbols}, the buckets, and a link for each symbol.
  template <class Test>
  [[nodiscard]] symbol_index first_old_candidate(std::string_view name, Test test) const noexcept {
    if (old_hash_ == nullptr || old_hash_[0] == 0) return 0;
    std::uint32_t hash = 0;
    for (const char letter : name) {
      hash = (hash << 4) + static_cast<unsigned char>(letter);
      hash = (hash ^ (hash >> 24 & 0xf0)) & 0x0fff'ffff;
    }
    symbol_index symbol = old_hash_[2 + hash % old_hash_[0]];
    while (symbol != 0 && !test(symbol)) symbol = old_hash_[2 + old_hash_[0] + symbol];
    return symbol;
  }

  std::uintptr_t base_;
  const Elf64_Dyn* symbol_entry_ = nullptr;
  const Elf64_Sym* symbols_ = nullptr;
  const char* strings_ = nullptr;
  const std::uint32_t* gnu_hash_ = nullptr;
  const std::uint32_t* old_hash_ = nullptr;
  const Elf64_Versym* version_numbers_ = nullptr;
  const Elf64_Verdef* versions_ = nullptr;
  std::size_t soname_ = 0;
};

}  // namespace spinpark::detail
