// Numbers as the tables and the chart show them.
#pragma once

#include <cmath>
#include <iomanip>
#include <sstream>
#include <string>

namespace bench {

inline std::string fixed(double value, int decimals) {
  std::ostringstream text;
  text << std::fixed << std::setprecision(decimals) << value;
  return text.str();
}

inline std::string three_digits(double value) {
  if (std::abs(value) >= 99.95) return fixed(value, 0);
  return fixed(value, std::abs(value) >= 9.995 ? 1 : 2);
}

}  // namespace bench
