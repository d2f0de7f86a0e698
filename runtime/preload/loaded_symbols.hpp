// Finds symbols by reading the loaded objects' own tables. Unlike dlsym, this allocates nothing and
// leaves dlerror() alone, so it is safe inside malloc and before our constructor.
#pragma once

#include <initializer_list>
#include <string_view>

#include <spinpark/version.hpp>

namespace spinpark::detail {

// libc's own definition: the default one, or that of `version`. Null if there is none.
void* find_in_libc(const char* name, const char* version = nullptr) noexcept;

// The default definition that follows ours in load order: another interposer's, or libc's.
void* find_next(const char* name) noexcept;

// Whether libc defines a name with one of `prefixes` under a version later than GLIBC_2.`minor`.
bool libc_has_symbol_after(unsigned minor,
                           std::initializer_list<std::string_view> prefixes) noexcept;

}  // namespace spinpark::detail
