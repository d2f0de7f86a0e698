// Making another program's bytes safe to show.
#pragma once

#include <string>
#include <string_view>

#include "text.hpp"

namespace spinpark::cli {

// The length of the UTF-8 character that starts `text`; zero if it is malformed, or would move the
// cursor, break the line or reorder the text around it.
inline std::size_t printable_length(std::string_view text) {
  const auto byte = [&](std::size_t at) { return static_cast<unsigned char>(text[at]); };
  if (byte(0) < 0x80) return byte(0) >= 0x20 && byte(0) != 0x7f ? 1 : 0;
  const std::size_t length = byte(0) >= 0xf0 ? 4 : byte(0) >= 0xe0 ? 3 : 2;
  if (byte(0) < 0xc2 || byte(0) > 0xf4 || text.size() < length) return 0;
  char32_t code = byte(0) & (0x7fU >> length);
  for (std::size_t at = 1; at < length; ++at) {
    if ((byte(at) & 0xc0) != 0x80) return 0;
    code = code << 6 | (byte(at) & 0x3fU);
  }
  const char32_t lowest = length == 4 ? 0x10000 : length == 3 ? 0x800 : 0xa0;
  const bool is_surrogate = code >= 0xd800 && code <= 0xdfff;
  const bool steers_layout =
      (code >= 0x2028 && code <= 0x202e) || (code >= 0x2066 && code <= 0x2069);
  return code < lowest || code > 0x10ffff || is_surrogate || steers_layout ? 0 : length;
}

// One line of valid UTF-8, with \xNN for each byte that is not part of a printable character.
inline std::string printable(std::string_view text) {
  std::string shown;
  while (!text.empty()) {
    const std::size_t length = printable_length(text);
    if (length == 0) shown += formatted("\\x%02x", static_cast<unsigned char>(text[0]));
    shown += text.substr(0, length);
    text.remove_prefix(length == 0 ? 1 : length);
  }
  return shown;
}

}  // namespace spinpark::cli
