#include "demangle.hpp"

#include <cxxabi.h>
#include <charconv>
#include <cstdlib>
#include <memory>

#include "cli/text.hpp"

namespace spinpark::profiler {
namespace {

// Rust's older symbols are C++ names that end in a hash, with escapes for punctuation.
std::string without_rust_escapes(std::string name) {
  constexpr std::size_t hash_size = std::string_view("::h0123456789abcdef").size();
  const std::size_t hash = name.rfind("::h");
  if (hash == std::string::npos || hash + hash_size != name.size() ||
      name.find_first_not_of("0123456789abcdef", hash + 3) != std::string::npos) {
    return name;
  }
  name.resize(hash);
  using escape = std::pair<std::string_view, const char*>;
  for (const auto& [code, text] : {escape{"_$LT$", "<"},
                                   {"$LT$", "<"},
                                   {"$GT$", ">"},
                                   {"$u20$", " "},
                                   {"$RF$", "&"},
                                   {"$C$", ","},
                                   {"$LP$", "("},
                                   {"$RP$", ")"},
                                   {"_$u7b$", "{"},
                                   {"$u7b$", "{"},
                                   {"$u7d$", "}"},
                                   {"..", "::"}}) {
    for (std::size_t at = 0; (at = name.find(code, at)) != std::string::npos;) {
      name.replace(at, code.size(), text);
    }
  }
  // `<Type as Trait>::method` is known by its type.
  const std::size_t trait = name.find(" as ");
  const std::size_t method = name.rfind(">::");
  if (!name.starts_with('<') || method == std::string::npos || trait > method) return name;
  return name.substr(1, trait - 1) + name.substr(method + 1);
}

// Rust's newer symbols, reduced to the identifiers in them. Those of generic arguments follow.
std::string rust_identifiers(std::string_view symbol) {
  std::vector<std::string> path;
  for (std::string_view rest = symbol.substr(2); !rest.empty() && rest.front() != '.';) {
    std::size_t length = 0;
    const char* end = std::from_chars(rest.begin(), rest.end(), length).ptr;
    if (end == rest.begin()) {
      // A disambiguator or a back reference runs to an underscore, and a namespace has a letter.
      const bool has_number = rest.front() == 's' || rest.front() == 'B';
      const std::size_t last = has_number ? rest.find('_') : rest.front() == 'N' ? 1 : 0;
      rest.remove_prefix(std::min(last, rest.size() - 1) + 1);
      continue;
    }
    rest = {end, rest.end()};
    if (rest.starts_with('_')) rest.remove_prefix(1);
    if (length != 0) path.emplace_back(rest.substr(0, length));
    rest.remove_prefix(std::min(length, rest.size()));
  }
  return path.empty() ? std::string(symbol) : cli::joined(path, "::");
}

}  // namespace

std::string demangled(const char* symbol) {
  const std::string_view text = symbol;
  if (text.starts_with("_RN") || text.starts_with("_RIN")) return rust_identifiers(text);
  if (!text.starts_with("_Z")) return symbol;  // Or `i` would become `int`.
  const std::string bare(text.substr(0, text.find(".llvm.")));
  const std::unique_ptr<char, void (*)(void*)> name(
      abi::__cxa_demangle(bare.c_str(), nullptr, nullptr, nullptr), std::free);
  return name ? without_rust_escapes(name.get()) : symbol;
}

}  // namespace spinpark::profiler
