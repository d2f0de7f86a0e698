// Private copies of the functions that the compiler and string_view call. A sanitizer replaces
// libc's, and calls our dlsym to find them, before its replacements can work.
#include <cstddef>
#include <cstdint>

#include "instrumented.hpp"

#if !SPINPARK_INSTRUMENTED

// Volatile, or the compiler would turn each loop into a call of the function that holds it.
using any_byte = volatile unsigned char;
using any_word [[gnu::aligned(1)]] = volatile std::uint64_t;

#define SPINPARK_STAND_IN(function, name) \
  asm(".globl " #name "\n.hidden " #name "\n.set " #name ", " #function)

extern "C" {

[[gnu::used]] void* own_memmove(void* destination, const void* source, std::size_t size) {
  auto* to = static_cast<any_byte*>(destination);
  const auto* from = static_cast<const any_byte*>(source);
  if (to > from && to < from + size) {
    while (size-- > 0) to[size] = from[size];
    return destination;
  }
  std::size_t done = 0;
  for (; size - done >= sizeof(any_word); done += sizeof(any_word)) {
    *reinterpret_cast<any_word*>(to + done) = *reinterpret_cast<const any_word*>(from + done);
  }
  for (; done < size; ++done) to[done] = from[done];
  return destination;
}

[[gnu::used]] void* own_memset(void* destination, int value, std::size_t size) {
  auto* to = static_cast<any_byte*>(destination);
  const auto byte = static_cast<unsigned char>(value);
  std::size_t done = 0;
  for (; size - done >= sizeof(any_word); done += sizeof(any_word)) {
    *reinterpret_cast<any_word*>(to + done) = byte * std::uint64_t{0x0101'0101'0101'0101};
  }
  for (; done < size; ++done) to[done] = byte;
  return destination;
}

[[gnu::used]] int own_memcmp(const any_byte* one, const any_byte* other, std::size_t size) {
  std::size_t done = 0;
  while (size - done >= sizeof(any_word) && *reinterpret_cast<const any_word*>(one + done) ==
                                                *reinterpret_cast<const any_word*>(other + done)) {
    done += sizeof(any_word);
  }
  while (done < size && one[done] == other[done]) ++done;
  return done < size ? one[done] - other[done] : 0;
}

[[gnu::used]] const any_byte* own_memchr(const any_byte* text, int value, std::size_t size) {
  for (; size > 0; --size, ++text) {
    if (*text == static_cast<unsigned char>(value)) return text;
  }
  return nullptr;
}

[[gnu::used]] std::size_t own_strlen(const any_byte* text) {
  std::size_t length = 0;
  while (text[length] != 0) ++length;
  return length;
}

}  // extern "C"

SPINPARK_STAND_IN(own_memmove, memmove);
SPINPARK_STAND_IN(own_memmove, memcpy);
SPINPARK_STAND_IN(own_memset, memset);
SPINPARK_STAND_IN(own_memcmp, memcmp);
SPINPARK_STAND_IN(own_memcmp, bcmp);
SPINPARK_STAND_IN(own_memchr, memchr);
SPINPARK_STAND_IN(own_strlen, strlen);

#endif
