// One line of text, built and written without stdio or malloc.
#pragma once

#include <unistd.h>
#include <array>
#include <charconv>
#include <cstdint>
#include <string_view>

#include <spinpark/detail/platform.hpp>

namespace spinpark::detail {

class message {
 public:
  explicit message(std::string_view opening = "spinpark: ") noexcept { *this << opening; }

  // Control characters become '?', so that a user's value stays on the line and stays text.
  message& operator<<(std::string_view text) noexcept {
    for (const char letter : text) {
      const bool is_control = static_cast<unsigned char>(letter) < ' ' || letter == '\x7f';
      if (length_ < line_.size() - 1) line_[length_++] = is_control ? '?' : letter;
    }
    return *this;
  }

  message& operator<<(std::uint64_t number) noexcept {
    std::array<char, 20> digits{};
    const char* end = std::to_chars(digits.begin(), digits.end(), number).ptr;
    return *this << std::string_view(digits.data(), end);
  }

  // Returns zero or an error number.
  int write(long descriptor = STDERR_FILENO) noexcept {
    line_[length_] = '\n';
    const long written =
        system_call(SYS_write, descriptor, argument(line_.data()), static_cast<long>(length_ + 1));
    return written < 0 ? static_cast<int>(-written) : 0;
  }

 private:
  std::array<char, 512> line_{};
  std::size_t length_ = 0;
};

}  // namespace spinpark::detail
