// Wait times in fixed space: 16 buckets for each power of two, so within about 6%.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>

namespace bench {

class wait_histogram {
 public:
  void add(std::uint64_t ns) {
    const std::uint64_t shift = std::bit_width(ns / (2 * per_octave));
    ++buckets_[shift * per_octave + (ns >> shift)];
    ++count_;
    longest_ = std::max(longest_, ns);
  }

  void merge(const wait_histogram& other) {
    for (std::size_t index = 0; index < buckets_.size(); ++index) {
      buckets_[index] += other.buckets_[index];
    }
    count_ += other.count_;
    longest_ = std::max(longest_, other.longest_);
  }

  [[nodiscard]] bool empty() const { return count_ == 0; }
  [[nodiscard]] std::uint64_t longest() const { return longest_; }

  // Rounded up to the end of its bucket.
  [[nodiscard]] std::uint64_t percentile(std::uint64_t percent) const {
    std::uint64_t seen = 0;
    for (std::uint64_t index = 0; index < buckets_.size(); ++index) {
      seen += buckets_[index];
      if (seen * 100 < count_ * percent) continue;
      const std::uint64_t shift = std::max<std::uint64_t>(index / per_octave, 1) - 1;
      return std::min(((index - shift * per_octave + 1) << shift) - 1, longest_);
    }
    return longest_;
  }

 private:
  static constexpr std::uint64_t per_octave = 16;

  std::array<std::uint64_t, 64 * per_octave> buckets_{};
  std::uint64_t count_ = 0;
  std::uint64_t longest_ = 0;
};

}  // namespace bench
