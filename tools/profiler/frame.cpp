#include "frame.hpp"

#include <algorithm>
#include <cinttypes>
#include <initializer_list>
#include <span>

#include "cli/printable.hpp"
#include "cli/text.hpp"

namespace spinpark::profiler {
namespace {

bool starts_with_any(std::string_view text, std::initializer_list<std::string_view> prefixes) {
  return std::any_of(prefixes.begin(), prefixes.end(),
                     [&](std::string_view prefix) { return text.starts_with(prefix); });
}

// The length of the operator's name that starts `text`, whose brackets and spaces are not syntax.
std::size_t operator_length(std::string_view text) {
  constexpr std::string_view keyword = "operator";
  if (!text.starts_with(keyword)) return 0;
  const std::string_view rest = text.substr(keyword.size());
  if (starts_with_any(rest, {"()", "[]"})) return keyword.size() + 2;
  const std::size_t length =
      std::min(rest.starts_with(' ') ? rest.find('(') : rest.find_first_not_of("<>=!+-*/%&|^~,"),
               rest.size());
  return length == 0 ? 0 : keyword.size() + length;
}

bool is_among(const std::string& word, std::string_view list) {
  return list.find(' ' + word + ' ') != std::string_view::npos;
}

std::string address_text(const frame& place) {
  const std::string offset = cli::formatted("0x%" PRIx64, place.offset);
  return place.module.empty() ? offset : std::string(cli::file_name(place.module)) + '+' + offset;
}

// The libraries whose code lies between a program and its wait.
bool is_runtime_module(std::string_view path) {
  return starts_with_any(
      cli::file_name(path),
      {"libspinpark", "libc.so", "libpthread", "libstdc++.so", "libc++.so", "ld-linux", "libabsl_",
       "libgomp.so", "libomp.so", "libstd-", "libglib-2", "libnspr4.so"});
}

bool is_runtime_function(std::string_view name) {
  return starts_with_any(name, {"spinpark::", "std::", "__gnu_cxx::", "__gthread_", "__glibcxx_",
                                "absl::", "core::ops::", "core::sync::", "core::panic::",
                                "alloc::boxed::", "parking_lot", "lock_api::", "__rust_"}) ||
         name == "_start";
}

}  // namespace

std::vector<std::string> words_in(std::string_view identifier) {
  const auto is_capital = [&](std::size_t at) {
    return identifier[at] >= 'A' && identifier[at] <= 'Z';
  };
  std::string spaced;
  for (std::size_t at = 0; at < identifier.size(); ++at) {
    const bool starts_word =
        at > 0 && is_capital(at) &&
        (!is_capital(at - 1) || (at + 1 < identifier.size() && !is_capital(at + 1)));
    if (starts_word) spaced += '_';
    spaced += is_capital(at) ? static_cast<char>(identifier[at] - 'A' + 'a') : identifier[at];
  }
  return cli::words_of(spaced, "_~:+");
}

std::string brief_name(std::string_view function) {
  constexpr std::string_view unnamed = "(anonymous namespace)::";
  if (function.find_first_of("(<") == std::string_view::npos) return std::string(function);
  std::string brief;
  int depth = 0;
  for (std::string_view rest = function; !rest.empty();) {
    std::size_t length = operator_length(rest);
    const bool at_word = brief.empty() || brief.back() == ':';
    if (length > 0 && (depth > 0 || at_word)) {
      if (depth == 0) brief += rest.substr(0, length);
    } else if (rest.starts_with(unnamed)) {
      length = unnamed.size();
    } else if (rest.starts_with("->")) {
      length = 2;
    } else if (rest.starts_with(" const::") || rest == " const" || rest.starts_with(" const ")) {
      length = std::string_view(" const").size();
    } else {
      length = 1;
      const char next = rest.front();
      if (next == '<' || next == '(' || next == '[') {
        ++depth;
      } else if (next == '>' || next == ')' || next == ']') {
        if (--depth < 0) return std::string(function);
      } else if (depth == 0 && next == ' ') {
        if (starts_with_any(rest, {" &", " [clone"})) break;
        if (!rest.starts_with(" <")) brief.clear();  // That was the return type.
      } else if (depth == 0) {
        brief += next;
      }
    }
    rest.remove_prefix(length);
  }
  if (brief.ends_with("}::operator()")) brief.resize(brief.rfind('}') + 1);  // A lambda's body.
  return depth != 0 || brief.empty() ? std::string(function) : brief;
}

bool names_lock_wrapper(std::string_view name) {
  constexpr std::string_view objects = " mutex rwlock spinlock cond ";
  constexpr std::string_view locking = " lock unlock trylock rdlock wrlock ";
  constexpr std::string_view actions =
      " acquire release enter leave init wait timedwait try timed read write shared ";
  constexpr std::string_view classes = " lock locker guard monitor condvar var condition ";
  constexpr std::string_view suffixes = " impl base internal wrapper variable ";
  const auto is_action = [&](const std::string& word) {
    return is_among(word, locking) || is_among(word, actions);
  };

  const std::vector<std::string> scopes = cli::words_of(name, ":");
  if (scopes.empty()) return false;
  const std::vector<std::string> words = words_in(scopes.back());
  if (words.empty()) return false;
  auto owner = words_in(scopes.size() > 1 ? scopes[scopes.size() - 2] : "");
  const bool is_constructor = words == owner;
  while (!owner.empty() && is_among(owner.back(), suffixes)) owner.pop_back();
  if (!owner.empty() && (is_among(owner.back(), objects) || is_among(owner.back(), classes)) &&
      (is_constructor || is_action(words.front()))) {
    return true;
  }
  // A library's prefix may come before the object.
  for (std::size_t at = 0; at < 2 && at + 1 < words.size(); ++at) {
    if (is_among(words[at], objects) &&
        std::ranges::all_of(std::span(words).subspan(at + 1), is_action)) {
      return true;
    }
  }
  return words.size() == 1 && is_among(words.front(), locking);
}

frame::frame(const source_place& source, std::string_view module_path, std::uint64_t return_address)
    : source_place{cli::printable(source.function), cli::printable(source.file), source.line,
                   source.is_inlined},
      module(cli::printable(module_path)),
      offset(return_address),
      name(function.empty() ? address_text(*this) : brief_name(function)),
      is_wrapper(is_runtime_module(module) || is_runtime_function(name) ||
                 names_lock_wrapper(name) || file.find("/include/c++/") != std::string::npos ||
                 file.find("include/spinpark/") != std::string::npos ||
                 file.starts_with("/rustc/") || file.starts_with("/usr/src/rustc-")) {}

std::string frame::text() const {
  if (file.empty()) return function.empty() ? name : name + " (" + address_text(*this) + ')';
  return name + " (" + std::string(cli::file_name(file)) + ':' + std::to_string(line) + ')';
}

call_stack program_frames(const call_stack& stack) {
  call_stack own = stack;
  std::erase_if(own, [](const frame* each) { return each->is_wrapper; });
  return own.empty() ? stack : own;
}

std::string site_function(const call_stack& stack) {
  return stack.empty() ? "" : program_frames(stack).front()->name;
}

std::string site_text(const call_stack& stack) {
  return stack.empty() ? "an unknown place" : program_frames(stack).front()->text();
}

}  // namespace spinpark::profiler
