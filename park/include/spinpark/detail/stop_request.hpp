// Connects a std::stop_token to a wait.
#pragma once

#include <concepts>
#include <stop_token>

#include <spinpark/detail/wait_limit.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Returns `wait(limit)`, or false at once if a stop was already requested. On a request, `stir()`
// must disturb whatever word the waiter may sleep on other than a node. The callback ends before
// this returns, so `stir` may touch the lock.
template <class Stir, class Wait>
bool wait_unless_stopped(const std::stop_token& token, deadline until, Stir stir, Wait wait) {
  if (token.stop_requested()) return false;
  if (!token.stop_possible()) return wait(wait_limit{until});
  interruption stop;
  const std::stop_callback on_stop(token, [&] {
    stop.request();
    stir();
  });
  return wait(wait_limit{until, &stop});
}

// Stands for the token of a wait that was given none. An empty token would do, but libstdc++'s
// std::stop_callback would then be compiled in, whose unique symbols keep a plugin loaded.
//
// A token in braces has no type to deduce, so it arrives as one of these too, and brings that code.
struct no_stop {
  struct any_wait {
    void* stir;
    void* wait;
    void (*call_stir)(void*);
    bool (*call_wait)(void*, const wait_limit&);
  };

  no_stop() = default;
  template <std::same_as<std::stop_token> Token>
  no_stop(const Token& given) noexcept  // NOLINT(*-explicit-*): see above.
      : token(&given), wait_with(wait_with_token<Token>) {}

  template <class Token>
  static bool wait_with_token(const Token& stop, deadline until, const any_wait& any) {
    return wait_unless_stopped(
        stop, until, [&] { any.call_stir(any.stir); },
        [&](const wait_limit& limit) { return any.call_wait(any.wait, limit); });
  }

  const std::stop_token* token = nullptr;
  bool (*wait_with)(const std::stop_token&, deadline, const any_wait&) = nullptr;
};

inline bool is_stopped(const std::stop_token& token) noexcept { return token.stop_requested(); }
inline bool is_stopped(no_stop stop) noexcept {
  return stop.token != nullptr && is_stopped(*stop.token);
}

template <class Stir, class Wait>
bool wait_unless_stopped(no_stop stop, deadline until, Stir stir, Wait wait) {
  if (stop.token == nullptr) return wait(wait_limit{until});
  return stop.wait_with(*stop.token, until,
                        {&stir, &wait, [](void* call) { (*static_cast<Stir*>(call))(); },
                         [](void* call, const wait_limit& limit) -> bool {
                           return (*static_cast<Wait*>(call))(limit);
                         }});
}

// The same, until `when` has come by its own clock.
template <class Stop, class Clock, class Duration, class Stir, class Wait>
bool wait_unless_stopped(const Stop& token, const std::chrono::time_point<Clock, Duration>& when,
                         Stir stir, Wait wait) {
  while (!wait_unless_stopped(token, deadline_at(when), stir, wait)) {
    if (is_stopped(token) || time_left(when) == 0) return false;
  }
  return true;
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
