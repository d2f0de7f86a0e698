// Where the slow paths are compiled. The source is the same in all three cases:
//
//   header-only               in every file that uses them, and the linker keeps one copy
//   SPINPARK_COMPILED         only declared here; libspinpark-core.a has them
//   SPINPARK_DETAIL_ARCHIVE   that archive's own build
//
// The archive's copies are inline too, so files of the first two kinds can share a program.
//
// All of the engine's variables are hidden, so each module (a program or a shared library) has its
// own. GCC would otherwise make them unique symbols, which keep a plugin from being unloaded.
// That includes any constant to which a reference is bound; the test `neighbours_unloading` finds
// them.
#pragma once

#include <spinpark/version.hpp>

#if defined(__SANITIZE_THREAD__)
#define SPINPARK_DETAIL_TSAN
#elif defined(__has_feature)
#if __has_feature(thread_sanitizer)
#define SPINPARK_DETAIL_TSAN
#elif __has_feature(memory_sanitizer)
#define SPINPARK_DETAIL_MSAN
#endif
#endif

// A function that is compiled once is declared hidden, and defined with SPINPARK_DETAIL_ONCE under
// SPINPARK_DETAIL_DEFINES. Two sanitizers must see all code, so they always get the definitions.
#if defined(SPINPARK_DETAIL_ARCHIVE)
#define SPINPARK_DETAIL_DEFINES
#define SPINPARK_DETAIL_ONCE [[gnu::noinline, gnu::used]] inline
#elif !defined(SPINPARK_COMPILED) || defined(SPINPARK_HEADER_ONLY) || \
    defined(SPINPARK_DETAIL_TSAN) || defined(SPINPARK_DETAIL_MSAN)
#define SPINPARK_DETAIL_DEFINES
#define SPINPARK_DETAIL_ONCE [[gnu::noinline]] inline
#endif
