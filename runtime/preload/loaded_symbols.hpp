// Finds symbols by reading the loaded objects' own tables. Unlike dlsym, this allocates nothing and
// leaves dlerror() alone, so it is safe inside malloc and before our constructor.
#pragma once

namespace spinpark::detail {

// libc's own definition: the default one, or that of `version`. Null if there is none.
void* find_in_libc(const char* name, const char* version = nullptr) noexcept;

// The default definition that follows ours in load order: another interposer's, or libc's.
void* find_next(const char* name) noexcept;

}  // namespace spinpark::detail
