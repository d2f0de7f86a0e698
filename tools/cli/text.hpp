// Taking apart and putting together paths, lists and messages.
#pragma once

#include <array>
#include <climits>
#include <cstdarg>
#include <cstdio>
#include <cstdlib>
#include <string>
#include <string_view>
#include <vector>

namespace spinpark::cli {

// The pieces of `text` between any two of `separators`, empty ones included.
inline std::vector<std::string> split(std::string_view text, std::string_view separators) {
  std::vector<std::string> pieces;
  while (true) {
    const std::size_t end = text.find_first_of(separators);
    pieces.emplace_back(text.substr(0, end));
    if (end == std::string_view::npos) return pieces;
    text.remove_prefix(end + 1);
  }
}

inline std::vector<std::string> words_of(std::string_view text, std::string_view separators) {
  std::vector<std::string> words = split(text, separators);
  std::erase(words, "");
  return words;
}

inline std::string joined(const std::vector<std::string>& pieces, std::string_view separator) {
  std::string text;
  for (const std::string& piece : pieces) {
    if (&piece != pieces.data()) text += separator;
    text += piece;
  }
  return text;
}

[[gnu::format(printf, 1, 2)]] inline std::string formatted(const char* format, ...) {
  va_list values;
  va_start(values, format);
  const int size = std::vsnprintf(nullptr, 0, format, values);
  va_end(values);
  std::string text(size > 0 ? static_cast<std::size_t>(size) : 0, '\0');
  va_start(values, format);
  std::vsnprintf(text.data(), text.size() + 1, format, values);
  va_end(values);
  return text;
}

// Three significant digits, and a unit that suits them.
inline std::string duration_text(double nanoseconds) {
  double value = nanoseconds;
  if (value < 999.5) return formatted("%.0f ns", value);
  const char* unit = "";
  for (const char* larger : {"us", "ms", "s"}) {
    value /= 1000;
    unit = larger;
    if (value < 999.5) break;
  }
  return formatted("%.*f %s", value < 9.995 ? 2 : value < 99.95 ? 1 : 0, value, unit);
}

inline std::string_view file_name(std::string_view path) {
  return path.substr(path.rfind('/') + 1);  // npos + 1 is zero.
}

// Empty if the file does not exist.
inline std::string real_path(const std::string& path) {
  std::array<char, PATH_MAX> resolved{};
  return realpath(path.c_str(), resolved.data()) != nullptr ? resolved.data() : "";
}

inline std::string variable(const char* name, const char* if_unset = "") {
  const char* value = std::getenv(name);  // NOLINT(concurrency-mt-unsafe): there is one thread.
  return value != nullptr ? value : if_unset;
}

}  // namespace spinpark::cli
