// The scheduler's record of a fiber. It sits at the top of the fiber's stack, and its address is
// the fiber's identity.
#pragma once

#include <cstddef>
#include <cstdint>

#include "circle.hpp"

namespace spinpark::inline SPINPARK_ABI::detail::fibers {

class task;
class worker;
struct local_value;
struct shutdown_link;

// The C++ runtime's record of the exceptions in flight on a thread (Itanium ABI).
struct exception_state {
  void* caught = nullptr;
  unsigned uncaught = 0;
};

// A fiber is in at most one run queue or parking bucket, whose lock guards its links. It enters
// one only under a lock that stays held until its registers are saved, so whoever finds it there
// may resume it.
struct alignas(64) context {
  // All that a switch needs, in one cache line.
  void* registers = nullptr;  // Boost.Context's handle, while the fiber is suspended.
  context* behind = nullptr;
  worker* host = nullptr;  // Where it runs, or last ran. Null until it starts.
  exception_state exceptions;
  int error = 0;
  bool has_ended = false;

  // Guarded by the bucket of `parked_on`.
  bool is_parked = false;
  bool is_overdue = false;  // Its timer fired, which can happen before it is parked.
  const void* parked_on = nullptr;
  context* ahead = nullptr;
  circle<context> next_word;  // In the first fiber on a word: those on the bucket's next word.

  task* job = nullptr;
  local_value* locals = nullptr;
  shutdown_link* shutdown = nullptr;
  unsigned direct_calls = 0;  // I/O calls that it has made itself.
  // What its descriptors turned out to be, a bit for each number modulo 64. Only guesses.
  std::uint64_t pipes = 0;
  std::uint64_t non_sockets = 0;

  const void* stack_bottom = nullptr;
  std::size_t stack_size = 0;
  void* asan_fake_stack = nullptr;
  void* tsan_fiber = nullptr;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail::fibers
