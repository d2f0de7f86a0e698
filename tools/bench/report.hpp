// Results as tables, for a terminal or for the docs.
#pragma once

#include <iosfwd>

#include "results.hpp"

namespace bench {

enum class report_style { text, markdown };

void print_report(std::ostream& out, const results& run, report_style style);

}  // namespace bench
