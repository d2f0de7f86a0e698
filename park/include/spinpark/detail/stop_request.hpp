// Connects a std::stop_token to a wait.
#pragma once

#include <stop_token>

#include <spinpark/detail/wait_limit.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// Stands for the token of a wait that was given none. An empty token would do, but libstdc++'s
// std::stop_callback would then be compiled in, whose unique symbols keep a plugin loaded.
struct no_stop {};

inline bool is_stopped(no_stop /*token*/) noexcept { return false; }
inline bool is_stopped(const std::stop_token& token) noexcept { return token.stop_requested(); }

template <class Stir, class Wait>
bool wait_unless_stopped(no_stop /*token*/, deadline until, Stir /*stir*/, Wait wait) {
  return wait(wait_limit{until});
}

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
