// Finding the preload library, and naming it in LD_PRELOAD.
#pragma once

#include <string>

namespace spinpark::cli {

inline constexpr const char* plain_library = "libspinpark-preload.so";

// By its name: the plain library, or the one with the recorder.
bool is_preload_library(const std::string& path);

// The absolute path of a library that was built or installed with this command.
std::string find_preload_library(const char* library_name);

// The list `preloads` with `library` in place of any copy of it, or else at the end.
std::string with_preload(const std::string& preloads, const std::string& library);

// The list `preloads` with no copy of the library.
std::string without_preload(const std::string& preloads);

}  // namespace spinpark::cli
