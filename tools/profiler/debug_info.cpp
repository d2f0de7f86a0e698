#include "debug_info.hpp"

#include <dwarf.h>
#include <optional>

#include "demangle.hpp"

namespace spinpark::profiler {
namespace {

constexpr int deepest_nesting = 200;  // Damaged DWARF can refer to itself.

void add_ranges(Dwarf_Die entry, range_table<Dwarf_Die>& table) {
  Dwarf_Addr base = 0;
  Dwarf_Addr start = 0;
  Dwarf_Addr end = 0;
  for (ptrdiff_t at = 0; (at = dwarf_ranges(&entry, at, &base, &start, &end)) > 0;) {
    table.add(start, end, entry);
  }
}

template <class Visit>
void for_each_child(Dwarf_Die parent, const Visit& visit) {
  Dwarf_Die child{};
  for (int end = dwarf_child(&parent, &child); end == 0; end = dwarf_siblingof(&child, &child)) {
    visit(child);
  }
}

std::optional<Dwarf_Die> inner_scope(Dwarf_Die scope, std::uint64_t address) {
  std::optional<Dwarf_Die> found;
  for_each_child(scope, [&](Dwarf_Die child) {
    if (!found && dwarf_haspc(&child, address) > 0) found = child;
  });
  return found;
}

// Follows an instance to its abstract function, and a definition to its declaration.
Dwarf_Die declaration_of(Dwarf_Die entry) {
  Dwarf_Attribute link{};
  for (int step = 0; step < deepest_nesting; ++step) {
    const bool is_linked = dwarf_attr(&entry, DW_AT_abstract_origin, &link) != nullptr ||
                           dwarf_attr(&entry, DW_AT_specification, &link) != nullptr;
    if (!is_linked || dwarf_formref_die(&link, &entry) == nullptr) break;
  }
  return entry;
}

// Where the inlined function `call` was called from.
source_place caller_of(Dwarf_Die call, Dwarf_Die unit) {
  const auto number = [&](unsigned name) {
    Dwarf_Attribute attribute{};
    Dwarf_Word value = 0;
    return dwarf_formudata(dwarf_attr(&call, name, &attribute), &value) == 0 ? value : 0;
  };
  Dwarf_Files* files = nullptr;
  if (dwarf_getsrcfiles(&unit, &files, nullptr) != 0) return {};
  const char* file = dwarf_filesrc(files, number(DW_AT_call_file), nullptr, nullptr);
  return {.file = file != nullptr ? file : "", .line = static_cast<int>(number(DW_AT_call_line))};
}

}  // namespace

debug_info::debug_info(Dwarf* dwarf) {
  Dwarf_CU* unit = nullptr;
  Dwarf_Die entry{};
  while (dwarf_get_units(dwarf, unit, &unit, nullptr, nullptr, &entry, nullptr) == 0) {
    add_ranges(entry, units_);
  }
  units_.sort();
}

std::vector<source_place> debug_info::frames_at(std::uint64_t address) {
  const auto* covering = units_.find(address);
  if (covering == nullptr) return {source_place{}};
  Dwarf_Die unit = covering->value;

  // Outermost first. Each inlined call says where its caller stands.
  std::vector<source_place> frames(1);
  if (const auto* function = functions_of(unit).find(address)) {
    frames.back().function = name_of(function->value);
    auto scope = inner_scope(function->value, address);
    for (; scope; scope = inner_scope(*scope, address)) {
      if (dwarf_tag(&*scope) != DW_TAG_inlined_subroutine) continue;
      const source_place caller = caller_of(*scope, unit);
      frames.back().file = caller.file;
      frames.back().line = caller.line;
      frames.push_back({.function = name_of(*scope), .is_inlined = true});
    }
  }
  Dwarf_Line* line = dwarf_getsrc_die(&unit, address);
  if (const char* file = dwarf_linesrc(line, nullptr, nullptr)) {
    frames.back().file = file;
    dwarf_lineno(line, &frames.back().line);
  }
  return {frames.rbegin(), frames.rend()};
}

const range_table<Dwarf_Die>& debug_info::functions_of(Dwarf_Die unit) {
  const auto [place, is_new] = functions_.try_emplace(unit.addr);
  if (is_new) {
    index(unit, place->second, 0);
    place->second.sort();
  }
  return place->second;
}

void debug_info::index(Dwarf_Die parent, range_table<Dwarf_Die>& functions, int depth) {
  if (depth > deepest_nesting) return;
  for_each_child(parent, [&](Dwarf_Die child) {
    switch (dwarf_tag(&child)) {
      case DW_TAG_subprogram: add_ranges(child, functions); break;
      case DW_TAG_namespace:
      case DW_TAG_class_type:
      case DW_TAG_structure_type:
      case DW_TAG_union_type:
      case DW_TAG_lexical_block: break;
      default: return;
    }
    if (depth > 0) parents_.emplace(child.addr, parent);
    index(child, functions, depth + 1);
  });
}

// GCC gives no linkage name to a function that is local to its unit, so its scopes name it.
std::string debug_info::name_of(Dwarf_Die entry, int depth) {
  Dwarf_Attribute attribute{};
  for (const unsigned kind : {DW_AT_linkage_name, DW_AT_MIPS_linkage_name}) {
    const char* symbol = dwarf_formstring(dwarf_attr_integrate(&entry, kind, &attribute));
    if (symbol != nullptr && std::string_view(symbol).starts_with("_Z")) return demangled(symbol);
  }
  entry = declaration_of(entry);
  if (Dwarf_Die unit{}; dwarf_diecu(&entry, &unit, nullptr, nullptr) != nullptr) functions_of(unit);

  const int tag = dwarf_tag(&entry);
  const char* own = dwarf_diename(&entry);
  const bool is_class = tag == DW_TAG_class_type || tag == DW_TAG_structure_type;
  std::string name = own != nullptr ? own : is_class ? "{lambda}" : "";
  const auto parent = parents_.find(entry.addr);
  if (parent == parents_.end() || depth > deepest_nesting) return name;
  const std::string scope = name_of(parent->second, depth + 1);
  return scope.empty() || name.empty() ? scope + name : scope + "::" + name;
}

}  // namespace spinpark::profiler
