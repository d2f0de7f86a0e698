// The release of these headers. Every public header includes this one first.
#pragma once

#if __cplusplus <= 201703L
// A missing file stops the compiler. After #error it would go on, to hundreds more.
#include "spinpark needs C++20 or later: compile with -std=c++20"
#endif

// <spinpark/spinpark.h> has the same, for C.
#define SPINPARK_VERSION_MAJOR 0
#define SPINPARK_VERSION_MINOR 2
#define SPINPARK_VERSION_PATCH 0
#define SPINPARK_VERSION_NUMBER \
  (SPINPARK_VERSION_MAJOR * 10000 + SPINPARK_VERSION_MINOR * 100 + SPINPARK_VERSION_PATCH)
#define SPINPARK_VERSION "0.2.0"

// All that we define is in this inline namespace, so two releases in a process share no symbol. It
// changes with each minor version, and with any change to a lock's layout or protocol.
#define SPINPARK_ABI v0_2

// Installed headers name it in full. Clang finds it from `namespace spinpark::detail` too, but then
// leaves it out of the symbols.
namespace spinpark {
// The tag also renames a program's variables of our types, and its functions that return them.
inline namespace [[gnu::abi_tag]] SPINPARK_ABI {}
}  // namespace spinpark

namespace spinpark::inline SPINPARK_ABI::detail {}
