// What waiters have learned about one lock, in one byte of it. These are hints: racing updates may
// be lost, and zero means "spin in full".
//
//   bits 0-3  misses       Spins in vain. Every second one halves the spin.
//   bits 4-5  heat         Watches that found the lock hot, less those that did not.
//   bits 6-7  wasted naps  Naps in a row that left it idle.
#pragma once

// Not <algorithm>, which would add a fifth to the cost of including <spinpark/mutex.hpp>.
#include <cstdint>

#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

class lock_history {
 public:
  // By how many halvings to shorten a spin.
  [[nodiscard]] int halvings() const noexcept { return get(misses) / 2; }
  [[nodiscard]] bool spins_have_failed() const noexcept { return get(misses) > misses.most / 2; }
  [[nodiscard]] bool spin_is_shortest() const noexcept { return get(misses) == misses.most; }

  // One long hold makes every spinner miss, and should count once.
  [[nodiscard]] int miss_count() const noexcept { return get(misses); }
  void record_miss(int count_before_spin) noexcept {
    if (get(misses) <= count_before_spin) set(misses, get(misses) + 1);
  }
  // A spin that was halved `halvings_to_spare` times would have done.
  void record_hit(int halvings_to_spare) noexcept {
    set(misses, at_most(get(misses) - 1, 2 * halvings_to_spare + 1));
  }

  // It takes two watches, because with one busy thread and one visitor only the visitor sees heat.
  [[nodiscard]] bool is_warm() const noexcept { return get(heat) != 0; }
  [[nodiscard]] bool is_hot() const noexcept { return get(heat) >= 2; }
  void forget_heat() noexcept { set(heat, 0); }
  void record_watch(bool found_hot) noexcept {
    set(heat, found_hot ? get(heat) + 1 : get(heat) - 1);
  }

  // Every run of naps ends with one that is wasted.
  [[nodiscard]] bool naps_pay() const noexcept { return get(wasted_naps) < wasted_naps.most; }
  void record_nap(bool paid) noexcept { set(wasted_naps, paid ? 0 : get(wasted_naps) + 1); }

 private:
  struct field {
    int shift;
    int mask;
    int most;
  };
  [[gnu::visibility("hidden")]] static constexpr field misses{0, 15, 15};
  [[gnu::visibility("hidden")]] static constexpr field heat{4, 3, 3};
  [[gnu::visibility("hidden")]] static constexpr field wasted_naps{6, 3, 2};

  static int at_most(int value, int most) noexcept { return value < most ? value : most; }

  [[nodiscard]] int get(field of) const noexcept {
    return bits_.load(std::memory_order_relaxed) >> of.shift & of.mask;
  }

  // The usual case writes nothing to the lock's cache line.
  void set(field of, int value) noexcept {
    const int before = bits_.load(std::memory_order_relaxed);
    const int after = (before & ~(of.mask << of.shift)) | (value < 0 ? 0 : at_most(value, of.most))
                                                              << of.shift;
    if (after != before) bits_.store(static_cast<std::uint8_t>(after), std::memory_order_relaxed);
  }

  atomic<std::uint8_t> bits_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
