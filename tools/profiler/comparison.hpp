// What changed between two profiles.
#pragma once

#include "report.hpp"

namespace spinpark::profiler {

// What a group of locks is known by in any build: no address and no line number. Each part fits a
// name_record, since a profile saves them for when its program has been rebuilt.
struct lock_label {
  std::string name;
  std::string site;
};

lock_label label_of(const lock_report& group);

struct change : lock_label {
  format::wait_totals before{};
  format::wait_totals after{};
};

struct comparison {
  struct finding {
    const char* what;
    std::size_t before;
    std::size_t after;
  };

  std::uint64_t lost_before = 0;
  std::uint64_t lost_after = 0;
  std::vector<finding> findings;
  std::vector<change> locks;  // The largest change first.
};

comparison compare_reports(const report& before, const report& after);

}  // namespace spinpark::profiler
