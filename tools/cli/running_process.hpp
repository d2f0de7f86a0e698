// Another process, as /proc shows it. Nothing here stops it or writes to it.
#pragma once

#include <sys/types.h>
#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "descriptor.hpp"

namespace spinpark::cli {

struct mapped_object {
  std::string path;
  std::uint64_t start = 0;  // Of its ELF header.
};

// Every member throws a failure that names the cause, if the process has gone or is closed to us.
class running_process {
 public:
  explicit running_process(pid_t id);

  // "process 12 (name)"
  [[nodiscard]] const std::string& title() const { return title_; }

  // The files that it has mapped for execution.
  [[nodiscard]] std::vector<mapped_object> objects() const;

  // False if the addresses are not mapped.
  bool read(std::uint64_t address, void* into, std::size_t size);
  template <class Value>
  bool read(std::uint64_t address, Value& value) {
    return read(address, &value, sizeof value);
  }

  // As it was started, unless it has overwritten the text since.
  [[nodiscard]] std::string initial_variable(const std::string& name) const;
  [[nodiscard]] std::optional<std::uint64_t> auxiliary_value(std::uint64_t type) const;

  // A path by which we reach its entry in /proc, such as "exe" or "root".
  [[nodiscard]] std::string path_of(const std::string& entry) const;

 private:
  [[nodiscard]] descriptor open_entry(const std::string& entry) const;
  [[nodiscard]] std::string text_of(const std::string& entry) const;
  [[noreturn]] void fail(const std::string& entry) const;
  void find_live_thread();

  std::string title_;
  descriptor folder_;  // Stays with this process even if its id is used again.
  descriptor memory_;
};

}  // namespace spinpark::cli
