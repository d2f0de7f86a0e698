#pragma once

#include <spinpark/version.hpp>

#include <cstddef>
#include <cstdint>
#include <limits>
#include <type_traits>
#include <utility>

#include <spinpark/detail/synchronizer/gate.hpp>
#include <spinpark/detail/tracing/annotations.hpp>

namespace spinpark::inline SPINPARK_ABI {

namespace detail {
struct no_completion {
  void operator()() const noexcept {}
};
}  // namespace detail

// In place of std::barrier. The last to arrive runs the completion.
template <class CompletionFunction = detail::no_completion>
class barrier {
  static_assert(std::is_invocable_v<CompletionFunction&>);

 public:
  class arrival_token {
   public:
    arrival_token(arrival_token&&) noexcept = default;
    arrival_token& operator=(arrival_token&&) noexcept = default;

   private:
    friend barrier;
    explicit arrival_token(state_type phase) noexcept : phase_(phase) {}

    state_type phase_;
  };

  static constexpr std::ptrdiff_t max() noexcept {
    return std::numeric_limits<std::ptrdiff_t>::max();
  }

  constexpr explicit barrier(std::ptrdiff_t expected,
                             CompletionFunction completion = CompletionFunction())
      : phase_(0, expected),
        awaited_(expected),
        members_(expected),
        completion_(std::move(completion)) {
    if (expected < 0) detail::abort_on_misuse([] { return true; }, "a barrier's count is negative");
  }
  barrier(const barrier&) = delete;
  barrier& operator=(const barrier&) = delete;

  [[nodiscard]] arrival_token arrive(std::ptrdiff_t update = 1) noexcept {
    // The phase cannot end before this arrival, and the barrier may be gone after it.
    const state_type phase = phase_.state();
    // Acquire and release: the last arrival sees what all the others did before theirs.
    const std::ptrdiff_t before = awaited_.fetch_sub(update, std::memory_order_acq_rel);
    detail::abort_on_misuse([&] { return update <= 0 || update > before; },
                            "a barrier got more arrivals than it expects");
    if (before == update) end_phase();
    return arrival_token(phase);
  }

  void wait(arrival_token&& arrival) const noexcept {
    phase_.pass([phase = arrival.phase_](state_type current) { return current != phase; });
  }

  void arrive_and_wait() noexcept { wait(arrive()); }

  void arrive_and_drop() noexcept {
    members_.fetch_sub(1, std::memory_order_relaxed);  // Published by the arrival.
    static_cast<void>(arrive());
  }

 private:
  void end_phase() noexcept {
    completion_();
    // Published by the change of phase, which every next arrival has waited for.
    awaited_.store(members_.load(std::memory_order_relaxed), std::memory_order_relaxed);
    phase_.release([](state_type phase) {
      return release_step{static_cast<state_type>(static_cast<std::uint32_t>(phase) + 1)};
    });
  }

  mutable detail::gate phase_;
  detail::atomic<std::ptrdiff_t> awaited_;
  detail::atomic<std::ptrdiff_t> members_;
  [[no_unique_address]] CompletionFunction completion_;
};

}  // namespace spinpark::inline SPINPARK_ABI
