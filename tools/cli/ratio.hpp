// How one series of timings compares with another that was taken in the same rounds.
#pragma once

#include <cmath>
#include <cstddef>
#include <numbers>
#include <vector>

namespace spinpark::cli {

struct ratio_estimate {
  double value = 1;
  double low = 1;
  double high = 1;

  [[nodiscard]] bool differs() const { return high < 1 || low > 1; }
};

// The chance that |T| < sqrt(freedom) * tan(angle) for Student's T. With whole degrees of freedom
// it is a finite series in the angle's cosine.
inline double student_coverage(double angle, std::size_t freedom) {
  const bool is_odd = freedom % 2 == 1;
  const double cosine = std::cos(angle);
  double term = is_odd ? cosine : 1;
  double sum = 0;
  for (std::size_t power = freedom % 2; power + 2 <= freedom; power += 2) {
    sum += term;
    term *= cosine * cosine * static_cast<double>(power + 1) / static_cast<double>(power + 2);
  }
  sum *= std::sin(angle);
  return is_odd ? (angle + sum) * 2 / std::numbers::pi : sum;
}

// The t for which |T| < t has the chance `coverage`.
inline double student_bound(double coverage, std::size_t freedom) {
  double low = 0;
  double high = std::numbers::pi / 2;
  for (int step = 0; step < 50; ++step) {
    const double middle = (low + high) / 2;
    (student_coverage(middle, freedom) < coverage ? low : high) = middle;
  }
  return std::sqrt(static_cast<double>(freedom)) * std::tan(low);
}

// The geometric mean of times[i] / baseline[i], with a t interval on the logarithms. Pairing by
// round cancels the machine's drift. `coverage` is the interval's. Needs two rounds or more.
inline ratio_estimate estimate_ratio(const std::vector<double>& times,
                                     const std::vector<double>& baseline, double coverage) {
  const auto count = static_cast<double>(times.size());
  const auto logarithm = [&](std::size_t round) {
    return std::log(times[round] / baseline[round]);
  };
  double mean = 0;
  for (std::size_t round = 0; round < times.size(); ++round) mean += logarithm(round) / count;
  double squares = 0;
  for (std::size_t round = 0; round < times.size(); ++round) {
    squares += std::pow(logarithm(round) - mean, 2);
  }
  const double margin =
      student_bound(coverage, times.size() - 1) * std::sqrt(squares / (count - 1) / count);
  return {std::exp(mean), std::exp(mean - margin), std::exp(mean + margin)};
}

}  // namespace spinpark::cli
