#include "report.hpp"

#include <algorithm>
#include <array>
#include <iomanip>
#include <ostream>
#include <string_view>

#include "digits.hpp"

namespace bench {
namespace {

using table_row = std::vector<std::string>;

struct table {
  std::vector<table_row> rows;  // The first holds the headings.
  std::size_t name_columns;     // These come first and align left; figures align right.
};

std::string with_unit(double value, const std::string& unit) {
  if (unit == "x") return three_digits(value) + unit;
  if (!unit.empty() && unit != "ns") return fixed(value, 0) + " " + unit;
  using suffixes = std::array<const char*, 4>;
  const suffixes scale =
      unit.empty() ? suffixes{"", "k", "M", "G"} : suffixes{" ns", " us", " ms", " s"};
  std::size_t step = 0;
  for (; value >= 999.5 && step + 1 < scale.size(); ++step) value /= 1000;
  return three_digits(value) + scale[step];
}

// Names and failures may come from a file, and must not turn into markup or terminal commands.
std::string escaped(const std::string& text, report_style style) {
  constexpr std::string_view markup = "\\|<>*`[]";
  std::string plain;
  for (const char letter : text) {
    if (style == report_style::markdown && markup.find(letter) != std::string_view::npos) {
      plain += '\\';
    }
    plain += static_cast<unsigned char>(letter) < ' ' ? ' ' : letter;
  }
  return plain;
}

void print_markdown_table(std::ostream& out, const table& grid) {
  for (const table_row& row : grid.rows) {
    for (const std::string& cell : row) out << "| " << escaped(cell, report_style::markdown) << ' ';
    out << "|\n";
    if (&row != &grid.rows.front()) continue;
    for (std::size_t index = 0; index < row.size(); ++index) {
      out << (index < grid.name_columns ? "| --- " : "| ---: ");
    }
    out << "|\n";
  }
}

void print_text_table(std::ostream& out, const table& grid) {
  std::vector<int> widths(grid.rows.front().size());
  for (const table_row& row : grid.rows) {
    for (std::size_t index = 0; index < row.size(); ++index) {
      widths[index] = std::max(widths[index], static_cast<int>(row[index].size()));
    }
  }
  for (const table_row& row : grid.rows) {
    for (std::size_t index = 0; index < row.size(); ++index) {
      out << "  " << (index < grid.name_columns ? std::left : std::right)
          << std::setw(widths[index]) << escaped(row[index], report_style::text);
    }
    out << '\n';
  }
}

void print_section(std::ostream& out, const std::string& title, const table& grid,
                   report_style style) {
  if (style == report_style::markdown) {
    out << "\n### " << escaped(title, style) << "\n\n";
    print_markdown_table(out, grid);
  } else {
    out << '\n' << escaped(title, style) << '\n';
    print_text_table(out, grid);
  }
}

std::string median_cell(const contestant_result& entrant, const column& shown) {
  const std::optional<summary> found = summarize(entrant, shown.metric);
  return found ? with_unit(found->median, shown.unit) : "-";
}

std::string spread_cell(const contestant_result& entrant, const column& shown) {
  const std::optional<summary> found = summarize(entrant, shown.metric);
  if (!found || found->median <= 0 || entrant.samples.size() < 2) return "-";
  return fixed((found->upper_quartile - found->lower_quartile) / found->median * 100, 0) + "%";
}

column ratio_column(const workload_info& info) {
  return {ratio_metric, "vs " + info.baseline, "x"};
}

table workload_table(const workload_result& row) {
  const column& headline = row.info.columns.front();
  std::vector<column> others = row.info.columns;
  others.front() = ratio_column(row.info);

  table grid{{{"contestant", headline.heading, "spread"}}, 1};
  for (const column& shown : others) grid.rows.front().push_back(shown.heading);
  for (const contestant_result& entrant : row.contestants) {
    table_row cells{entrant.name,
                    entrant.failure.empty() ? median_cell(entrant, headline) : "FAILED",
                    spread_cell(entrant, headline)};
    for (const column& shown : others) cells.push_back(median_cell(entrant, shown));
    grid.rows.push_back(cells);
  }
  return grid;
}

table_row target_row(const workload_info& info, const target& goal, double value) {
  const auto found = std::find_if(info.columns.begin(), info.columns.end(),
                                  [&](const column& shown) { return shown.metric == goal.metric; });
  const column shown = found != info.columns.end() ? *found : ratio_column(info);
  return {info.name,
          goal.contestant,
          shown.heading,
          with_unit(value, shown.unit),
          (goal.at_most ? "at most " : "at least ") + with_unit(goal.bound, shown.unit),
          meets(goal, value) ? "met" : "short"};
}

table target_table(const results& run) {
  table grid{{{"workload", "contestant", "figure", "measured", "target", "verdict"}}, 3};
  for (const workload_result& row : run.workloads) {
    if (is_program(row)) continue;
    for (const target& goal : row.info.targets) {
      const std::optional<double> value = measured_value(row, goal);
      if (value) grid.rows.push_back(target_row(row.info, goal, *value));
    }
  }
  return grid;
}

std::string ratio_cell(const std::optional<estimate>& ratio) {
  return ratio ? with_unit(ratio->value, "x") : "-";
}

std::string interval_cell(const std::optional<estimate>& ratio) {
  if (!ratio || !ratio->has_interval) return "-";
  return three_digits(ratio->low) + "-" + three_digits(ratio->high);
}

std::string verdict_cell(const workload_result& row, const char* metric,
                         const std::optional<estimate>& ratio) {
  const target* goal = find_target(row, metric);
  if (goal == nullptr || !ratio || !measured_value(row, *goal)) return "-";
  const bool is_sure = ratio->has_interval && meets(*goal, ratio->low) == meets(*goal, ratio->high);
  return with_unit(goal->bound, "x") + (meets(*goal, ratio->value) ? " met" : " short") +
         (is_sure ? "" : "?");
}

table program_table(const results& run) {
  table grid{{{"program", "glibc", "preloaded", "speed", "95% interval", "at least", "CPU",
               "95% interval", "at most"}},
             1};
  for (const workload_result& row : run.workloads) {
    if (!is_program(row)) continue;
    const auto time_cell = [&](const std::string& name) -> std::string {
      const contestant_result* entrant = find_contestant(row, name);
      if (entrant == nullptr) return "-";
      return entrant->failure.empty() ? median_cell(*entrant, row.info.columns.front()) : "FAILED";
    };
    const std::optional<estimate> speed = speed_of(row, preload_name);
    const std::optional<estimate> cpu = cpu_use_of(row, preload_name);
    grid.rows.push_back({row.info.name, time_cell(row.info.baseline), time_cell(preload_name),
                         ratio_cell(speed), interval_cell(speed),
                         verdict_cell(row, speed_metric, speed), ratio_cell(cpu),
                         interval_cell(cpu), verdict_cell(row, cpu_ratio_metric, cpu)});
  }
  return grid;
}

// For each of our two contestants, the peer that leads it by most.
table peer_table(const results& run) {
  table grid{{{"workload", "contestant", "fastest peer", "vs peer", "95% interval"}}, 3};
  for (const workload_result& row : run.workloads) {
    for (const char* ours : {preload_name, linked_name}) {
      estimate worst{.value = 1};
      const char* leader = nullptr;
      for (const char* peer :
           {glibc_name, "glibc-adaptive", "nsync", "abseil", "onetbb", "parking-lot"}) {
        const std::optional<estimate> ratio = compare(row, rate_metric, ours, peer);
        if (!ratio || ratio->value >= worst.value) continue;
        worst = *ratio;
        leader = peer;
      }
      if (leader == nullptr) continue;
      grid.rows.push_back({row.info.name, ours, leader, ratio_cell(worst), interval_cell(worst)});
    }
  }
  return grid;
}

table failure_table(const results& run) {
  table grid{{{"workload", "contestant", "cause"}}, 3};
  for (const workload_result& row : run.workloads) {
    for (const contestant_result& entrant : row.contestants) {
      if (!entrant.failure.empty()) {
        grid.rows.push_back({row.info.name, entrant.name, entrant.failure});
      }
    }
  }
  return grid;
}

}  // namespace

void print_report(std::ostream& out, const results& run, report_style style) {
  out << "Medians of " << run.rounds << (run.rounds == 1 ? " round" : " rounds") << " of "
      << run.seconds << " s";
  for (const auto& [name, value] : run.machine) {
    out << "; " << escaped(name, style) << ": " << escaped(value, style);
  }
  out << '\n';

  for (const workload_result& row : run.workloads) {
    if (is_program(row)) continue;
    print_section(out, row.info.name + ": " + row.info.description, workload_table(row), style);
  }
  const auto print_unless_empty = [&](const char* title, const table& grid) {
    if (grid.rows.size() > 1) print_section(out, title, grid, style);
  };
  print_unless_empty(
      "Programs: geometric means of the ratios to glibc; ? if the interval leaves it open",
      program_table(run));
  print_unless_empty("Targets", target_table(run));
  print_unless_empty("Where a peer is ahead", peer_table(run));
  print_unless_empty("Failures", failure_table(run));
}

}  // namespace bench
