// A place in a program's code, by name.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

namespace spinpark::profiler {

struct source_place {
  std::string function{};  // Demangled; empty if unknown.
  std::string file{};      // Empty without debug information.
  int line = 0;
  bool is_inlined = false;  // Into the frame that follows.
};

// Its strings are printable(), like all text in a report.
struct frame : source_place {
  frame(const source_place& source, std::string_view module_path, std::uint64_t return_address);

  // The name, then (file:line) or (module+offset).
  [[nodiscard]] std::string text() const;

  std::string module;    // Empty if the address is in no known file.
  std::uint64_t offset;  // The return address, as the module's own symbols count.
  std::string name;      // The function's brief name, or else module+offset.
  bool is_wrapper;       // It only passes a call on to a lock, or starts a thread.
};

// Innermost first. The symbolizer owns the frames, and makes each only once.
using call_stack = std::vector<const frame*>;

// A demangled name without its return type, parameters and template arguments.
std::string brief_name(std::string_view function);

// In lower case, split at punctuation and where a capital follows a small letter or starts a word.
std::vector<std::string> words_in(std::string_view identifier);

// Whether a brief name reads as that of a program's own layer over its locks, such as Mutex::Lock
// or uv_mutex_lock. Every lock of the program would otherwise have the same call site.
bool names_lock_wrapper(std::string_view name);

// The frames that are not wrappers, or all of them if that leaves none.
call_stack program_frames(const call_stack& stack);

// The first of those as text: the place that a user would look up.
std::string site_text(const call_stack& stack);

// The same without the line, which changes from build to build.
std::string site_function(const call_stack& stack);

}  // namespace spinpark::profiler
