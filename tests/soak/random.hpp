// Seeded choices that are the same with every standard library.
#pragma once

#include <cstdint>
#include <initializer_list>

namespace soak {

class random {
 public:
  constexpr explicit random(std::uint64_t seed) noexcept : state_(seed) {}

  // SplitMix64, so that neighbouring seeds give unrelated choices.
  std::uint64_t next() noexcept {
    std::uint64_t bits = state_ += 0x9e3779b97f4a7c15;
    bits = (bits ^ (bits >> 30)) * 0xbf58476d1ce4e5b9;
    bits = (bits ^ (bits >> 27)) * 0x94d049bb133111eb;
    return bits ^ (bits >> 31);
  }

  int below(int bound) noexcept {
    return static_cast<int>((next() >> 32) * static_cast<std::uint64_t>(bound) >> 32);
  }

  // Never for zero.
  bool one_in(int count) noexcept { return count != 0 && below(count) == 0; }

  template <class T>
  T pick(std::initializer_list<T> choices) noexcept {
    return choices.begin()[below(static_cast<int>(choices.size()))];
  }

 private:
  std::uint64_t state_;
};

}  // namespace soak
