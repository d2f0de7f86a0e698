// How a program is told that it used a lock wrongly.
#pragma once

#include <cstdio>
#include <cstdlib>
#include <system_error>

#include <spinpark/version.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// For errors that the standard reports by exception.
[[noreturn, gnu::cold, gnu::noinline]] inline void throw_error([[maybe_unused]] std::errc code,
                                                               const char* what) {
#if defined(__cpp_exceptions)
  throw std::system_error(std::make_error_code(code), what);
#else
  std::fprintf(stderr, "%s\n", what);
  std::abort();
#endif
}

// Runs `undo` unless dismissed: try and catch, for code that must also build without exceptions.
template <class Undo>
class undo_on_throw {
 public:
  explicit undo_on_throw(Undo undo) noexcept : undo_(undo) {}
  undo_on_throw(const undo_on_throw&) = delete;
  undo_on_throw& operator=(const undo_on_throw&) = delete;
  ~undo_on_throw() {
    if (is_armed_) undo_();
  }

  void dismiss() noexcept { is_armed_ = false; }

 private:
  Undo undo_;
  bool is_armed_ = true;
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
