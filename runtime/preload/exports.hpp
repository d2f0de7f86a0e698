// Exports our functions under glibc's names and symbol versions.
#pragma once

// Whatever glibc had when it was ported to an architecture has the version of that port.
#if defined(__x86_64__)
#define SPINPARK_FIRST_GLIBC "GLIBC_2.2.5"
#define SPINPARK_GLIBC_2_3_2 "GLIBC_2.3.2"
#define SPINPARK_GLIBC_2_3_4 "GLIBC_2.3.4"
#define SPINPARK_GLIBC_2_4 "GLIBC_2.4"
#define SPINPARK_GLIBC_2_12 "GLIBC_2.12"
#else
#define SPINPARK_FIRST_GLIBC "GLIBC_2.17"
#define SPINPARK_GLIBC_2_3_2 SPINPARK_FIRST_GLIBC
#define SPINPARK_GLIBC_2_3_4 SPINPARK_FIRST_GLIBC
#define SPINPARK_GLIBC_2_4 SPINPARK_FIRST_GLIBC
#define SPINPARK_GLIBC_2_12 SPINPARK_FIRST_GLIBC
#endif

// Marks the definition of spinpark_NAME. The version script hides that name itself.
#define SPINPARK_ENTRY extern "C" [[gnu::visibility("default")]]

// What new programs link to, and what old ones did.
#define SPINPARK_EXPORT(name, version) asm(".symver spinpark_" #name "," #name "@@" version)
#define SPINPARK_EXPORT_OLD(function, name, version) \
  asm(".symver spinpark_" #function "," #name "@" version)

// For a function that got a second version when libpthread was merged into libc.
#define SPINPARK_EXPORT_MERGED(name, old_version) \
  SPINPARK_EXPORT(name, "GLIBC_2.34");            \
  SPINPARK_EXPORT_OLD(name, name, old_version)
