// Reads our settings from the environment, at any moment of start-up.
#pragma once

#include <unistd.h>
#include <algorithm>
#include <initializer_list>
#include <string_view>

#include <spinpark/detail/system_files.hpp>

#include "loaded_object.hpp"
#include "loaded_symbols.hpp"
#include "message.hpp"

namespace spinpark::detail {

inline std::string_view trimmed(std::string_view text) noexcept {
  constexpr std::string_view blanks = " \t\r\n";
  text.remove_prefix(std::min(text.find_first_not_of(blanks), text.size()));
  text.remove_suffix(text.size() - (text.find_last_not_of(blanks) + 1));
  return text;
}

// Not tolower(), which follows the program's locale.
inline bool equals_in_any_case(std::string_view text, std::string_view lower) noexcept {
  return std::equal(text.begin(), text.end(), lower.begin(), lower.end(),
                    [](char given, char wanted) {
                      return (given >= 'A' && given <= 'Z' ? given - 'A' + 'a' : given) == wanted;
                    });
}

// Until libc's constructor sets `environ`, it is where the kernel put it: after the arguments.
inline char** environment_entries() noexcept {
  if (environ != nullptr || loader_map() == nullptr) return environ;
  const loaded_object loader(*loader_map());
  const auto* arguments = static_cast<char***>(loader.address_of(loader.find("_dl_argv")));
  if (arguments == nullptr) return nullptr;
  char** entry = *arguments;
  while (*entry != nullptr) ++entry;
  return entry + 1;
}

// Not getenv(): a program may have its own, which is not ready before its constructors have run.
inline std::string_view value_of(std::string_view variable) noexcept {
  for (char** entry = environment_entries(); entry != nullptr && *entry != nullptr; ++entry) {
    if (**entry != variable.front()) continue;
    std::string_view text = *entry;
    if (take_field(text, '=') == variable) return text;
  }
  return "";
}

inline bool has_any_setting() noexcept {
  for (char** entry = environment_entries(); entry != nullptr && *entry != nullptr; ++entry) {
    if (**entry == 'S' && std::string_view(*entry).starts_with("SPINPARK_")) return true;
  }
  return false;
}

// The choice that the variable names. The first is the default.
inline std::string_view read_choice(const char* variable,
                                    std::initializer_list<std::string_view> choices) noexcept {
  std::string_view value = trimmed(value_of(variable));
  if (value.empty()) return *choices.begin();
  for (const std::string_view choice : choices) {
    if (equals_in_any_case(value, choice)) return choice;
  }
  constexpr std::size_t longest_quote = 80;
  value.remove_suffix(value.size() - std::min(value.size(), longest_quote));
  message line;
  line << variable << "=\"" << value << "\" is not one of";
  for (const std::string_view choice : choices) line << " " << choice;
  (line << "; using " << *choices.begin()).write();
  return *choices.begin();
}

}  // namespace spinpark::detail
