// Another process's memory, and the files mapped in it. Both change as they are read.
#pragma once

#include <map>

#include "code_file.hpp"

namespace spinpark::profiler {

struct code_files {
  // By device, inode and path. Null for a file that cannot be read.
  std::map<std::string, std::unique_ptr<code_file>> known;
  std::string profile_path;  // Empty if no process was given the recorder.
};

class address_space {
 public:
  struct location {
    code_file* code = nullptr;  // Null outside any file that can be read.
    std::uint64_t address = 0;  // As the file gives it.
    std::string_view file_name{};

    [[nodiscard]] format::place place() const {
      return format::make_place(code != nullptr ? code->module() : 0, address);
    }
  };

  // Through a thread that lives, since the first may have ended.
  address_space(pid_t pid, pid_t tid, code_files& files);

  // Returns how many bytes it could read.
  std::size_t read(std::uint64_t address, void* into, std::size_t size) const;

  // Reads the mappings again if they are older than `age`. That ends the life of each `file_name`.
  void refresh(std::uint64_t age);

  location locate(std::uint64_t address);
  [[nodiscard]] bool is_code(std::uint64_t address) const;
  [[nodiscard]] bool is_shared(std::uint64_t address) const;
  [[nodiscard]] bool maps_profile() const { return maps_profile_; }

  // The path of a mapped file that has this name, or nothing.
  [[nodiscard]] std::string path_of(std::string_view file_name) const;

 private:
  struct mapped_file {
    std::string range;
    std::string identity;
    std::string path;
    bool has_code = false;
  };

  code_file* code_of(const mapped_file& file);

  pid_t pid_;
  pid_t tid_;
  code_files& files_;
  cli::descriptor memory_;
  std::uint64_t read_at_ = 0;
  std::map<std::uint64_t, mapped_file> modules_;        // By start.
  std::map<std::uint64_t, std::uint64_t> code_starts_;  // By end.
  std::map<std::uint64_t, std::uint64_t> shared_starts_;
  bool maps_profile_ = false;
};

}  // namespace spinpark::profiler
