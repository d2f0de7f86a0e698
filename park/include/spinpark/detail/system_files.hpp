// Reads the kernel's text files without stdio or malloc.
#pragma once

#include <fcntl.h>
#include <algorithm>
#include <array>
#include <cstdint>
#include <initializer_list>
#include <span>
#include <string_view>

#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Removes and returns the text before the first `separator`.
inline std::string_view take_field(std::string_view& text, char separator) noexcept {
  const std::size_t length = std::min(text.find(separator), text.size());
  const std::string_view field(text.data(), length);
  text.remove_prefix(std::min(length + 1, text.size()));
  return field;
}

// Zero if the text does not begin with a digit.
inline std::uint64_t leading_number(std::string_view text) noexcept {
  std::uint64_t number = 0;
  for (const char digit : text) {
    if (digit < '0' || digit > '9') break;
    number = number * 10 + static_cast<std::uint64_t>(digit - '0');
  }
  return number;
}

// One that cannot be opened reads as empty.
class system_file {
 public:
  explicit system_file(std::initializer_list<std::string_view> path_parts) noexcept {
    std::array<char, 1024> path{};
    std::size_t length = 0;
    for (const std::string_view part : path_parts) {
      if (part.size() >= path.size() - length) return;
      std::copy(part.begin(), part.end(), path.data() + length);
      length += part.size();
    }
    descriptor_ = system_call(SYS_openat, AT_FDCWD, argument(path.data()), O_RDONLY | O_CLOEXEC);
  }
  system_file(const system_file&) = delete;
  system_file& operator=(const system_file&) = delete;
  ~system_file() {
    if (is_open()) system_call(SYS_close, descriptor_);
  }

  [[nodiscard]] bool is_open() const noexcept { return descriptor_ >= 0; }

  std::string_view read(std::span<char> buffer) noexcept {
    if (!is_open()) return {};
    const long size = system_call(SYS_read, descriptor_, argument(buffer.data()),
                                  static_cast<long>(buffer.size()));
    return {buffer.data(), size > 0 ? static_cast<std::size_t>(size) : 0};
  }

  // Calls `is_done(line)` until it returns true. Skips lines that are too long to name a path.
  template <class IsDone>
  void search_lines(IsDone is_done) noexcept {
    std::array<char, 2048> buffer{};
    std::size_t kept = 0;
    bool is_too_long = false;
    while (const std::size_t added = read({buffer.data() + kept, buffer.size() - kept}).size()) {
      std::string_view text(buffer.data(), kept + added);
      while (text.find('\n') != std::string_view::npos) {
        const std::string_view line = take_field(text, '\n');
        if (!is_too_long && is_done(line)) return;
        is_too_long = false;
      }
      is_too_long |= text.size() == buffer.size();
      kept = is_too_long ? 0 : text.size();
      __builtin_memmove(buffer.data(), text.data(), kept);
    }
  }

 private:
  long descriptor_ = -1;
};

// The start of the file at the joined `path_parts`.
inline std::string_view read_start(std::initializer_list<std::string_view> path_parts,
                                   std::span<char> buffer) noexcept {
  return system_file(path_parts).read(buffer);
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
