// Looking up addresses in one file's DWARF.
#pragma once

#include <elfutils/libdw.h>
#include <algorithm>
#include <cstdint>
#include <map>
#include <string>
#include <unordered_map>
#include <vector>

#include "frame.hpp"

namespace spinpark::profiler {

// Address ranges that do not nest, each with a value. Sort them before the first search.
template <class Value>
class range_table {
 public:
  struct range {
    std::uint64_t start;
    std::uint64_t end;
    Value value;
  };

  void add(std::uint64_t start, std::uint64_t end, const Value& value) {
    // The linker leaves what it has discarded at address zero.
    if (start != 0 && start < end) ranges_.push_back({start, end, value});
  }

  void sort() { std::ranges::stable_sort(ranges_, {}, &range::start); }

  [[nodiscard]] const range* find(std::uint64_t address) const {
    const auto after = std::ranges::upper_bound(ranges_, address, {}, &range::start);
    return after != ranges_.begin() && address < after[-1].end ? &after[-1] : nullptr;
  }

 private:
  std::vector<range> ranges_;
};

// Keeps its own indexes, as libdw's need .debug_aranges, which Clang omits, and miss functions
// whose entries are nested in a namespace or a lambda.
class debug_info {
 public:
  explicit debug_info(Dwarf* dwarf);

  // The function at `address`, preceded by those inlined there. One place at least.
  std::vector<source_place> frames_at(std::uint64_t address);

 private:
  const range_table<Dwarf_Die>& functions_of(Dwarf_Die unit);
  void index(Dwarf_Die parent, range_table<Dwarf_Die>& functions, int depth);
  std::string name_of(Dwarf_Die entry, int depth = 0);

  range_table<Dwarf_Die> units_;
  std::map<const void*, range_table<Dwarf_Die>> functions_;  // By unit, made on first use.
  std::unordered_map<const void*, Dwarf_Die> parents_;       // Of the named scopes in those units.
};

}  // namespace spinpark::profiler
