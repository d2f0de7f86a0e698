#pragma once

#include <spinpark/version.hpp>

#include <bit>
#include <compare>
#include <cstdint>
#include <iosfwd>
#include <thread>

#include <spinpark/detail/waiter.hpp>

namespace spinpark::inline SPINPARK_ABI {

// Names a thread or a fiber. Like a std::thread::id, it may be reused once that has ended.
class waiter_id {
 public:
  // Implicit, so that a thread's own id can be used to ask about it. Both hold its pthread_t.
  waiter_id(std::thread::id thread) noexcept : value_(std::bit_cast<std::uintptr_t>(thread)) {}
  constexpr explicit waiter_id(std::uintptr_t value) noexcept : value_(value) {}

  // The calling fiber, or else the calling thread.
  static waiter_id current() noexcept { return waiter_id(detail::waiter::current().id()); }

  [[nodiscard]] constexpr std::uintptr_t value() const noexcept { return value_; }

  friend auto operator<=>(const waiter_id&, const waiter_id&) = default;

  template <class Char, class Traits>
  friend std::basic_ostream<Char, Traits>& operator<<(std::basic_ostream<Char, Traits>& stream,
                                                      waiter_id id) {
    return stream << id.value_;
  }

 private:
  std::uintptr_t value_;
};

}  // namespace spinpark::inline SPINPARK_ABI
