#include "fitted_line.hpp"

#include <algorithm>
#include <cctype>

#include "cli/printable.hpp"

namespace spinpark::profiler {

// Takes out the middle, and then whatever is left of a number that it has cut into.
std::string fitted_line(const std::string& line, std::size_t width) {
  std::vector<std::string_view> letters;
  for (std::string_view rest = line; !rest.empty(); rest.remove_prefix(letters.back().size())) {
    letters.push_back(rest.substr(0, std::max<std::size_t>(cli::printable_length(rest), 1)));
  }
  if (letters.size() <= width) return line;
  constexpr std::string_view gap = "...";
  const std::size_t kept = width - std::min(width, gap.size());
  std::size_t head = kept * 3 / 5;
  std::size_t tail = letters.size() - (kept - head);
  const auto is_in_number = [&](std::size_t at) {
    const auto is_figure = [&](std::size_t each) {
      return letters[each].find_first_of("0123456789abcdefx.,") == 0;
    };
    bool has_digit = false;
    for (std::size_t back = at; back > 0 && is_figure(back - 1); --back)
      has_digit |= std::isdigit(letters[back - 1][0]) != 0;
    return has_digit && at < letters.size() && is_figure(at);
  };
  while (is_in_number(head)) --head;
  while (is_in_number(tail)) ++tail;
  const auto offset = [&](std::size_t at) {
    return at < letters.size() ? static_cast<std::size_t>(letters[at].data() - line.data())
                               : line.size();
  };
  return line.substr(0, offset(head)) + std::string(gap.substr(0, width)) +
         line.substr(offset(tail));
}

}  // namespace spinpark::profiler
