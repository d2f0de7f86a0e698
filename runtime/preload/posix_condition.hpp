// A pthread_cond_t on our engine: our list in its first 24 bytes, and glibc's flags where they are.
#pragma once

#include <pthread.h>
#include <array>
#include <cstdint>
#include <cstring>
#include <numeric>

#include <spinpark/detail/condition/list.hpp>

#include "fork_generation.hpp"
#include "libc_check.hpp"

namespace spinpark::detail {

class posix_condition {
 public:
  explicit posix_condition(pthread_cond_t* condition) noexcept
      : fields_(*reinterpret_cast<layout*>(condition)) {}

  [[nodiscard]] bool is_ours() const noexcept { return libc_matches() && is_our_kind(); }

  // For fast paths: false until libc has been checked.
  [[nodiscard]] bool is_known_empty() const noexcept {
    return libc_has_matched() && is_our_kind() && fields_.waiters.is_empty();
  }
  [[nodiscard]] bool is_known_idle() const noexcept {
    return libc_has_matched() && is_our_kind() && fields_.waiters.is_idle();
  }

  // Whether these flags are where we look for them, and everything else is zero.
  [[nodiscard]] bool holds_only(std::uint32_t wanted) const noexcept {
    std::array<std::uint32_t, sizeof(layout) / sizeof wanted> words{};
    std::memcpy(words.data(), static_cast<const void*>(&fields_), sizeof words);
    return flags() == wanted &&
           std::accumulate(words.begin(), words.end(), std::uint64_t{0}) == wanted;
  }

  [[nodiscard]] clockid_t clock() const noexcept {
    return (flags() & monotonic) != 0 ? CLOCK_MONOTONIC : CLOCK_REALTIME;
  }

  // Those of a fork's parent do not count. A signaller thus never has to clear them, or wait for
  // whoever does.
  [[nodiscard]] bool has_waiters() const noexcept {
    return !fields_.waiters.is_empty() &&
           generation().load(std::memory_order_acquire) == 2 * process_generation.current();
  }

  [[nodiscard]] condition_list& waiters() const noexcept {
    const std::uint32_t ready = 2 * process_generation.current();
    // Acquire: pairs with the store in clear_for().
    if (generation().load(std::memory_order_acquire) != ready) clear_for(ready);
    return fields_.waiters;
  }

  // Only once libc matches. Returns false, and does nothing, if the attributes ask for one of
  // glibc's.
  static bool initialize(pthread_cond_t* condition, const pthread_condattr_t* attributes) noexcept {
    // The attributes are one int, with the same two bits as the flags.
    std::uint32_t wanted = 0;
    if (attributes != nullptr) std::memcpy(&wanted, attributes, sizeof wanted);
    if (!can_hold_a_futex(condition) || (wanted & process_shared) != 0) return false;
    std::memset(condition, 0, sizeof *condition);
    if ((wanted & monotonic) != 0) {
      condition->__size[settings.condition_flags_offset.load(std::memory_order_relaxed)] =
          monotonic;
    }
    return true;
  }

 private:
  static constexpr std::uint32_t process_shared = 1;
  static constexpr std::uint32_t monotonic = 2;

  // In a packed structure it may not. The kernel then refuses every wait, which glibc bears.
  static bool can_hold_a_futex(const void* condition) noexcept {
    return reinterpret_cast<std::uintptr_t>(condition) % alignof(futex_word) == 0;
  }

  [[nodiscard]] bool is_our_kind() const noexcept {
    return can_hold_a_futex(&fields_) && (flags() & process_shared) == 0;
  }

  struct layout {
    condition_list waiters;
    std::array<atomic<std::uint32_t>, 6> glibc_words;
  };
  static_assert(sizeof(condition_list) == 24 && sizeof(layout) == sizeof(pthread_cond_t));
  static_assert(offsetof(pthread_cond_t, __data.__wrefs) == 28 ||
                offsetof(pthread_cond_t, __data.__wrefs) == 36);

  // glibc's flags are at byte 36, or at 28 since 2.41 and in distributions' backports. In one of
  // ours the other word is zero; in one of glibc's it can only add to a process-shared bit.
  [[nodiscard]] std::uint32_t flags() const noexcept {
    return fields_.glibc_words[1].load(std::memory_order_relaxed) |
           fields_.glibc_words[3].load(std::memory_order_relaxed);
  }

  // Twice the fork generation that the list belongs to, plus one while it is being cleared.
  // Not in the last eight bytes: glibc 2.41's first static initializer leaves those as they were.
  [[nodiscard]] atomic<std::uint32_t>& generation() const noexcept {
    return fields_.glibc_words[2];
  }

  // A fork child's first use drops the parent's waiters, and the list's lock if one of them held
  // it.
  [[gnu::noinline]] void clear_for(std::uint32_t ready) const noexcept {
    for (std::uint32_t seen = generation().load(); seen != ready; seen = generation().load()) {
      if (seen == ready + 1) {
        futex_wait(generation(), seen, deadline::after(20 * microsecond).time);
      } else if (generation().compare_exchange_strong(seen, ready + 1)) {
        fields_.waiters.forget_waiters();
        generation().store(ready, std::memory_order_release);
      }
    }
  }

  layout& fields_;
};

}  // namespace spinpark::detail
