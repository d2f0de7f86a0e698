// What the parts of the text report share.
#pragma once

#include "cli/text.hpp"
#include "report.hpp"

namespace spinpark::profiler {

inline std::string time_text(std::uint64_t time) {
  return cli::duration_text(static_cast<double>(time));
}

inline std::string counted(std::uint64_t count, const std::string& noun) {
  std::string digits = std::to_string(count);
  for (std::size_t end = digits.size(); end > 3; end -= 3) digits.insert(end - 3, ",");
  return digits + ' ' + noun + (count == 1 ? "" : noun.ends_with('s') ? "es" : "s");
}

// The call site and its nearest callers, from column `indent`.
inline std::string calls_text(const call_stack& stack, std::size_t indent) {
  constexpr std::size_t page_width = 100;
  constexpr std::size_t most_frames = 3;
  const call_stack frames = program_frames(stack);
  std::string text = site_text(stack);
  std::size_t column = indent + text.size();
  for (std::size_t depth = 1; depth < std::min(frames.size(), most_frames); ++depth) {
    const std::string caller = " < " + frames[depth]->text();
    if (column + caller.size() > page_width) {
      text += '\n' + std::string(indent + 1, ' ');
      column = indent + 1;
    }
    text += caller;
    column += caller.size();
  }
  return text;
}

inline std::string calls_line(const std::string& lead, const call_stack& stack) {
  return lead + calls_text(stack, lead.size()) + '\n';
}

// Its deadlocks, lock-order cycles and waits in progress. Unless `is_whole`, only the first waits.
std::string hangs_text(const report& profile, bool is_whole);

}  // namespace spinpark::profiler
