// glibc's own functions. Under the preload, dlsym gives the preload's, even on libc's handle.
#pragma once

#include <dlfcn.h>
#include <link.h>
#include <cstdint>
#include <string_view>

namespace test {

inline void* libc_handle() { return dlopen("libc.so.6", RTLD_NOW | RTLD_NOLOAD); }

// The default version of `name`, from the symbol table in libc's file. Null if there is none.
inline void* libc_own(std::string_view name) {
  link_map* libc = nullptr;
  dlinfo(libc_handle(), RTLD_DI_LINKMAP, static_cast<void*>(&libc));
  const auto table = [&](Elf64_Sxword tag) {
    const Elf64_Dyn* entry = libc->l_ld;
    while (entry->d_tag != tag) ++entry;
    return reinterpret_cast<const void*>(entry->d_un.d_ptr);
  };
  const auto* symbols = static_cast<const Elf64_Sym*>(table(DT_SYMTAB));
  const auto* versions = static_cast<const Elf64_Versym*>(table(DT_VERSYM));
  const auto* names = static_cast<const char*>(table(DT_STRTAB));
  constexpr unsigned not_default = 0x8000;
  // The names follow the symbols.
  for (std::size_t index = 0; static_cast<const void*>(symbols + index + 1) <= names; ++index) {
    if (name == names + symbols[index].st_name && (versions[index] & not_default) == 0) {
      return reinterpret_cast<void*>(libc->l_addr + symbols[index].st_value);
    }
  }
  return nullptr;
}

}  // namespace test
