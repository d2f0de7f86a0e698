// The file that `spinpark profile` has a program record into.
#pragma once

#include <sys/types.h>
#include <optional>
#include <string>

#include "observation.hpp"

namespace spinpark::profiler {

// An earlier profile at the path is only moved aside, and comes back unless keep() is called.
class new_profile {
 public:
  // Maps it too, as format::file. With no path it is in memory only. Throws a failure if the path
  // holds anything but an empty file or a finished profile.
  new_profile(const std::string& path, const std::string& command, std::uint32_t features);
  new_profile(const new_profile&) = delete;
  new_profile& operator=(const new_profile&) = delete;
  ~new_profile();

  [[nodiscard]] const std::string& absolute_path() const { return path_; }
  [[nodiscard]] const profile_file& file() const { return *file_; }
  void keep();

  // These write what only a watcher can know, for those who read the file later.
  void record_start(pid_t program) const;
  void record(const observation& seen) const;
  void record_exit(const observation& seen, record_id thread) const;
  void record_end(int wait_status) const;
  void record_state(format::run_state state) const;

  // Replaces the file by a copy without the unused records. Leaves it alone if that fails.
  void shrink() const;

 private:
  void move_earlier_aside(const std::string& name);
  void undo();
  [[nodiscard]] bool is_in_place() const;
  template <class Value>
  void write(std::uint64_t offset, const Value& value) const;

  std::string path_;
  std::string earlier_;  // Where the earlier file is now; empty if there is none.
  std::optional<profile_file> file_;
  bool is_kept_ = false;
};

}  // namespace spinpark::profiler
