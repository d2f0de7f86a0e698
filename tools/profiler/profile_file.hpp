// Reading a profile, which may be damaged, and may change or shrink as it is read.
#pragma once

#include <cstdint>
#include <ctime>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include "cli/descriptor.hpp"
#include "profile/format.hpp"

namespace spinpark::profiler {

namespace format = detail::profile;
using format::record_id;

template <class Record>
using records = std::map<record_id, Record>;

// Null for an id that names no valid record.
template <class Record>
const Record* find(const records<Record>& table, record_id id) {
  const auto found = table.find(id);
  return found != table.end() ? &found->second : nullptr;
}

inline std::uint64_t clock_now(clockid_t clock = CLOCK_MONOTONIC) {
  timespec now{};
  clock_gettime(clock, &now);
  return static_cast<std::uint64_t>(now.tv_sec * 1'000'000'000 + now.tv_nsec);
}

struct thread_state {
  record_id process = 0;
  std::int32_t tid = 0;  // Zero for a fiber.
  std::uint64_t fiber = 0;
  std::uint32_t serial = 0;
  std::uint64_t sequence = 0;
  std::optional<format::live_wait> wait{};
  std::vector<format::live_hold> holds{};
  bool has_exited = false;
  std::string name{};
  std::optional<std::uint64_t> sampled_for{};  // If the wait was seen from outside: for how long.
};

// The small part of a profile that says what the program is doing.
struct activity {
  format::header header{};
  records<format::process_record> processes;
  records<thread_state> threads;  // Those that hold or wait for something.
  records<format::task_record> tasks;
};

// The rest. Kinds are valid; ids are not checked until find().
struct history {
  records<format::module_record> modules;
  records<format::stack_record> stacks;
  records<format::name_record> names;
  records<format::lock_record> locks;
  records<format::waiter_record> waiters;
  records<format::holder_record> holders;
  records<format::timeline_record> timelines;
  records<format::remark_record> remarks;
  records<format::order_record> orders;
};

// Copies records out with pread: a mapping would fault if the file shrank, and its contents could
// change after they were checked. Every member throws a failure if the file is not a whole profile.
class profile_file {
 public:
  explicit profile_file(const std::string& path);
  profile_file(std::string name, cli::descriptor file);

  // An older version's header is brought up to date.
  [[nodiscard]] format::header read_header() const;
  [[nodiscard]] activity read_activity() const;
  [[nodiscard]] history read_history() const;
  void read(std::uint64_t offset, void* into, std::size_t size) const;

  [[nodiscard]] int descriptor() const { return file_.get(); }

 private:
  template <class Record>
  records<Record> read_table(const format::header& header, format::table which) const;
  [[nodiscard]] std::optional<thread_state> read_thread(std::uint64_t offset) const;
  [[nodiscard]] std::int32_t read_other_taker(const format::header& header,
                                              const thread_state& waiter) const;

  std::string name_;
  cli::descriptor file_;
};

// Opens a regular file for reading, and nothing else: a pipe could block, and a device could act.
// Throws a failure that says why not.
cli::descriptor open_regular_file(const std::string& path);

// Whether the file starts as a profile of any version does.
bool has_profile_magic(const cli::descriptor& file);

inline std::uint32_t records_in_use(const format::header& header, format::table which) {
  const auto position = static_cast<std::size_t>(which);
  return std::min(header.used.at(position), header.capacity.at(position));
}

inline std::uint64_t record_offset(const format::header& header, format::table which,
                                   record_id id) {
  return format::table_offset(header.capacity, which) +
         (id - 1) * format::record_sizes.at(static_cast<std::size_t>(which));
}

}  // namespace spinpark::profiler
