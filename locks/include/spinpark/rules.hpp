// What the author of a synchronizer supplies: pure functions from one state to the next.
#pragma once

#include <spinpark/version.hpp>

#include <concepts>
#include <cstdint>
#include <optional>

namespace spinpark::inline SPINPARK_ABI {

using state_type = std::int32_t;

// What a rule is asked.
struct request {
  state_type state;   // The state now.
  state_type amount;  // What the caller passed to acquire or release.
  bool is_owner;      // Whether the caller holds the synchronizer exclusively.
};

// An acquire rule's answer: the next state, or std::nullopt to make the caller wait.
using acquire_step = std::optional<state_type>;

// A release rule's answer. If it `frees`, waiters try again, and an exclusive hold ends.
struct release_step {
  state_type state;
  bool frees = true;
};

// A rule may run many times for one call, on many threads at once, so it must have no effects.
// It may throw, which leaves the state as it was.
template <class Rules>
concept exclusive_rules = requires(const Rules& rules, request asked) {
  { rules.try_acquire(asked) } -> std::convertible_to<acquire_step>;
  { rules.try_release(asked) } -> std::same_as<release_step>;
};

template <class Rules>
concept shared_rules = requires(const Rules& rules, request asked) {
  { rules.try_acquire_shared(asked) } -> std::convertible_to<acquire_step>;
  { rules.try_release_shared(asked) } -> std::same_as<release_step>;
};

template <class Rules>
concept synchronizer_rules = exclusive_rules<Rules> || shared_rules<Rules>;

}  // namespace spinpark::inline SPINPARK_ABI
