// Reading the line that the preload prints under SPINPARK_STATS.
#pragma once

#include <cstdlib>
#include <string>

namespace test {

// The count called `name` in the last such line of `text`, or -1 if there is none.
inline long statistic(const std::string& text, const std::string& name) {
  const std::string label = ' ' + name + '=';
  const std::size_t start = text.find(label, text.rfind("spinpark: policy="));
  if (start == std::string::npos) return -1;
  return std::strtol(&text[start + label.size()], nullptr, 10);
}

}  // namespace test
