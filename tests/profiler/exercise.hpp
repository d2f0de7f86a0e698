// Damaging a real profile and reading it in every format, for the fuzzer and the mutation test.
#pragma once

#include <cstdint>
#include <span>

namespace test {

// Changes one word in or near a record of the saved profile. The top bits of `place` say how.
struct edit {
  std::uint32_t place;
  std::uint32_t value;
};

// Returns whether the reader accepted the file. Aborts if a report holds a control character, and
// lets any exception but the reader's own refusal escape.
bool read_damaged_profile(std::span<const edit> edits);

}  // namespace test
