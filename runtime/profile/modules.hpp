// Which loaded ELF file an address is in, and that file's record in the profile.
#pragma once

#include <cstdint>

#include "format.hpp"

namespace spinpark::detail::profile {

struct location {
  place where;
  const std::uint8_t* unwind_index;  // The module's .eh_frame_hdr, or null.
  bool is_ours;
};

// Finds the paths that need /proc, before the program can enter a sandbox.
void enter_first_modules() noexcept;

// Remembers which folder a relative path is from. The loader is about to ask the kernel the same.
void note_dlopen(const char* name) noexcept;

location locate(std::uintptr_t address) noexcept;

// Advances when a module may have been unloaded. Whatever is cached by address is keyed by it too.
inline constinit std::uint64_t module_epoch = 0;

}  // namespace spinpark::detail::profile
