#pragma once

#include <stdexcept>
#include <string>
#include <string_view>

namespace simulator {

template <class Table>
std::string names_in(const Table& table) {
  std::string names;
  for (const auto& entry : table) names.append(names.empty() ? "" : ", ").append(entry.name);
  return names;
}

template <class Table>
const auto& find_named(const Table& table, std::string_view name, const std::string& what) {
  for (const auto& entry : table) {
    if (entry.name == name) return entry;
  }
  throw std::invalid_argument("there is no " + what + " named '" + std::string(name) +
                              "'; choose from " + names_in(table));
}

}  // namespace simulator
