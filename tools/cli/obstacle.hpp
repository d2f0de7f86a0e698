// What stands between a program and the preload.
#pragma once

#include <string>

#include "program.hpp"

namespace spinpark::cli {

struct preload_prospect {
  std::string warning{};  // Empty if the preload will take effect.
  // False where the program's loader would complain of the library, or die of it. Past any other
  // obstacle the library stays in the environment, for the program's children.
  bool can_name_library = true;
  // GCC's AddressSanitizer runtime aborts unless it is the first library or is told not to check.
  bool has_shared_asan = false;
};

preload_prospect assess_preload(const program_chain& chain, const std::string& library);

}  // namespace spinpark::cli
