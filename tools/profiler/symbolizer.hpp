// Names for the addresses in a profile, from the files on this machine.
#pragma once

#include <cstdint>
#include <map>
#include <memory>
#include <string>
#include <tuple>
#include <vector>

#include "frame.hpp"

namespace spinpark::profiler {

// A program or library, as it was when it was recorded.
struct module_identity {
  std::string path;
  std::string build_id;  // In hexadecimal; empty if it has none.

  bool operator<(const module_identity& other) const {
    return std::tie(path, build_id) < std::tie(other.path, other.build_id);
  }
};

// Offsets are addresses less the module's load bias.
class symbolizer {
 public:
  // `debug_folder`, unless empty, is searched for debug files like /usr/lib/debug.
  explicit symbolizer(const std::string& debug_folder = {});
  ~symbolizer();

  // One frame or more for the call that returns to `offset`.
  const std::vector<frame>& frames_at(const module_identity& module, std::uint64_t offset);

  // `symbol` or `symbol+0x28`; empty if no variable covers the offset.
  std::string variable_at(const module_identity& module, std::uint64_t offset);

  // About the modules asked for so far.
  [[nodiscard]] const std::vector<std::string>& warnings() const { return warnings_; }

 private:
  class module_file;
  module_file& file_of(const module_identity& module);

  std::vector<std::string> debug_folders_;
  std::map<module_identity, std::unique_ptr<module_file>> files_;
  std::vector<std::string> warnings_;
};

}  // namespace spinpark::profiler
