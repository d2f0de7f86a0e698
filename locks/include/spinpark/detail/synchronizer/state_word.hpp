// The state word of a synchronizer whose rules are not a mutex's:
//
//   bits 32-63  the state, which only the rules give meaning to
//   bits 3-31   a count of wakes, so that the futex never has the value that a late sleeper expects
//   bits 1-2    the sleep bits
//
// One exchange changes the state and collects the sleep bits, so a release never touches the word
// again. Sleepers may want different things, so a release wakes them all; normally there is one.
#pragma once

#include <cstdint>
#include <optional>

#include <spinpark/detail/wait_node.hpp>
#include <spinpark/detail/waiter.hpp>
#include <spinpark/rules.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Every change is acquire and release, and every read acquire: whoever the rules let in sees all
// that was done before the state that let it in.
class state_word {
 public:
  constexpr explicit state_word(state_type initial) noexcept : word_(with_state(0, initial)) {}

  [[nodiscard]] state_type state() const noexcept { return state_of(read()); }
  [[nodiscard]] const atomic<std::uint64_t>& futex() const noexcept { return word_; }

  // `rule(state)` gives the next state, or nothing to refuse. An unchanged state is not written.
  template <class Rule>
  bool try_take(Rule rule) {
    for (std::uint64_t seen = read();;) {
      const std::optional<state_type> next = rule(state_of(seen));
      if (!next) return false;
      if (*next == state_of(seen) || replace(seen, with_state(seen, *next))) return true;
    }
  }

  template <class Rule>
  std::optional<std::uint32_t> prepare_sleep(Rule rule, std::uint32_t sleep_bit) {
    for (std::uint64_t seen = read(); !rule(state_of(seen));) {
      if (replace(seen, seen | sleep_bit)) return static_cast<std::uint32_t>(seen | sleep_bit);
    }
    return std::nullopt;
  }

  // `rule(state)` gives a release_step. Returns its `frees`. The word may be freed once it changes.
  template <class Rule>
  bool release(Rule rule) {
    for (std::uint64_t seen = read();;) {
      const release_step step = rule(state_of(seen));
      const auto sleepers = step.frees ? static_cast<std::uint32_t>(seen) & anyone_asleep : 0;
      if (!replace(seen, with_state(sleepers != 0 ? after_wake(seen) : seen, step.state))) continue;
      if (sleepers != 0) [[unlikely]] {
        unpark(&word_, sleepers, all_sleepers);
      }
      return step.frees;
    }
  }

  // Makes every sleeper look again.
  void stir() noexcept {
    release([](state_type state) { return release_step{state}; });
  }

 private:
  static constexpr std::uint64_t futex_half = 0xffff'ffff;
  static constexpr std::uint32_t one_wake = 8;

  static constexpr state_type state_of(std::uint64_t word) noexcept {
    return static_cast<state_type>(word >> 32);
  }
  static constexpr std::uint64_t with_state(std::uint64_t word, state_type state) noexcept {
    return (std::uint64_t{static_cast<std::uint32_t>(state)} << 32) | (word & futex_half);
  }
  static constexpr std::uint64_t after_wake(std::uint64_t word) noexcept {
    return (static_cast<std::uint32_t>(word) & ~anyone_asleep) + one_wake;
  }

  [[nodiscard]] std::uint64_t read() const noexcept {
    return word_.load(std::memory_order_acquire);
  }
  bool replace(std::uint64_t& seen, std::uint64_t next) noexcept {
    return word_.compare_exchange_weak(seen, next, std::memory_order_seq_cst,
                                       std::memory_order_acquire);
  }

  atomic<std::uint64_t> word_;
};

template <class Rule>
class state_claim {
 public:
  state_claim(state_word& word, Rule rule, bool is_shared) noexcept
      : word_(word), rule_(rule), is_shared_(is_shared) {}

  bool try_take() { return word_.try_take(rule_); }
  std::optional<std::uint32_t> prepare_sleep(std::uint32_t sleep_bit) {
    return word_.prepare_sleep(rule_, sleep_bit);
  }
  [[nodiscard]] const atomic<std::uint64_t>& word() const noexcept { return word_.futex(); }
  [[nodiscard]] bool is_shared() const noexcept { return is_shared_; }

  // A release wakes every sleeper, so none owes another a wake.
  static void note_woken(std::uint32_t /*sleep_bit*/) noexcept {}
  static bool owes_wake() noexcept { return false; }
  // The rules may let the successor in too, so it is woken now.
  static void defer_successor(wait_node& /*node*/) noexcept {}

 private:
  state_word& word_;
  Rule rule_;
  bool is_shared_;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
