#include "profile_file.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <cstddef>
#include <cstring>
#include <utility>

#include "cli/failure.hpp"
#include "cli/printable.hpp"

namespace spinpark::profiler {
namespace {

using format::table;
constexpr auto bad_input = cli::exit_status::failed;

bool is_known(format::lock_kind kind) {
  return kind >= format::lock_kind::mutex && kind <= format::lock_kind::system_call;
}

template <class Record>
bool is_valid(const Record& record) {
  return record.ready == 1;
}
bool is_valid(const format::timeline_record& record) {
  return std::ranges::any_of(record.time, [](std::uint64_t time) { return time != 0; });
}
bool is_valid(const format::lock_record& record) {
  return record.ready == 1 && is_known(record.kind);
}
bool is_valid(const format::stack_record& record) {
  return record.ready == 1 && record.depth <= record.frames.size();
}
bool is_valid(const format::module_record& record) {
  return record.ready == 1 && record.build_id_size <= record.build_id.size();
}
bool is_valid(const format::order_record& record) {
  return record.ready == 1 && record.held.life != record.wanted.life &&
         std::max(record.held.mode, record.wanted.mode) <= format::lock_mode::upgrade;
}
bool is_valid(const format::live_wait& wait) {
  return is_known(wait.kind) && wait.mode <= format::lock_mode::upgrade;
}

// Version 1 lacks the last three tables, so its header's arrays are shorter. Every other addition
// took the place of zeros.
void upgrade_version_1(format::header& header) {
  constexpr std::size_t tables = 9;
  struct {
    std::array<std::uint32_t, tables> capacity, used;
  } sizes{};
  struct {
    std::array<std::uint64_t, tables> no_room;
    std::uint64_t waits, wait_time, merged_locks, holds, identities, disk_full;
  } lost{};
  const auto* bytes = reinterpret_cast<const char*>(&header);
  std::memcpy(&sizes, bytes + offsetof(format::header, capacity), sizeof sizes);
  std::memcpy(&lost, bytes + offsetof(format::header, lost), sizeof lost);
  header.version = format::version;
  header.capacity = header.used = {};
  header.features = header.sampler_delay_us = 0;
  header.lost = {{},         lost.waits,      lost.wait_time, lost.merged_locks,
                 lost.holds, lost.identities, lost.disk_full, {}};
  std::ranges::copy(sizes.capacity, header.capacity.begin());
  std::ranges::copy(sizes.used, header.used.begin());
  std::ranges::copy(lost.no_room, header.lost.no_room.begin());
}

}  // namespace

cli::descriptor open_regular_file(const std::string& path) {
  const std::string name = cli::printable(path);
  struct stat file {};
  if (stat(path.c_str(), &file) != 0) throw cli::system_failure(name, bad_input);
  if (!S_ISREG(file.st_mode)) {
    const char* kind = S_ISDIR(file.st_mode)    ? "a directory"
                       : S_ISFIFO(file.st_mode) ? "a pipe"
                                                : "a device or socket";
    throw cli::failure(bad_input, name + ": " + kind + ", not a regular file");
  }
  cli::descriptor opened(open(path.c_str(), O_RDONLY | O_CLOEXEC | O_NONBLOCK | O_NOCTTY));
  if (!opened.is_open()) throw cli::system_failure(name, bad_input);
  return opened;
}

bool has_profile_magic(const cli::descriptor& file) {
  decltype(format::header::magic) start{};
  return pread(file.get(), start.data(), start.size(), 0) > 0 && start == format::magic;
}

profile_file::profile_file(const std::string& path) : profile_file(path, open_regular_file(path)) {}

profile_file::profile_file(std::string name, cli::descriptor file)
    : name_(std::move(name)), file_(std::move(file)) {
  name_ = cli::printable(name_);
}

void profile_file::read(std::uint64_t offset, void* into, std::size_t size) const {
  const ssize_t got = pread(file_.get(), into, size, static_cast<off_t>(offset));
  if (got < 0) throw cli::system_failure(name_, bad_input);
  if (static_cast<std::size_t>(got) < size) {
    throw cli::failure(bad_input, name_ + ": truncated while it was read");
  }
}

format::header profile_file::read_header() const {
  format::header header{};
  struct stat file {};
  if (fstat(file_.get(), &file) != 0 || pread(file_.get(), &header, sizeof header, 0) < 0) {
    throw cli::system_failure(name_, bad_input);
  }
  if (header.version == 1) upgrade_version_1(header);
  const char* fault = format::find_fault(header, static_cast<std::uint64_t>(file.st_size));
  if (fault == nullptr) return header;
  std::string message = name_ + ": " + fault;
  if (header.magic == format::magic && header.version > format::version) {
    message +=
        cli::formatted(" (format %u; this one reads format %u)", header.version, format::version);
  } else if (header.magic == format::magic) {
    message += " profile (" + std::to_string(file.st_size) + " bytes)";
  }
  throw cli::failure(bad_input, message);
}

template <class Record>
records<Record> profile_file::read_table(const format::header& header, table which) const {
  constexpr std::uint32_t batch_size = 128 * 1024 / sizeof(Record);
  const std::uint32_t count = records_in_use(header, which);
  records<Record> valid;
  std::vector<Record> batch;
  for (record_id id = 1; id <= count;) {
    batch.resize(std::min(batch_size, count - id + 1));
    read(record_offset(header, which, id), batch.data(), batch.size() * sizeof(Record));
    for (const Record& record : batch) {
      if (is_valid(record)) valid.emplace_hint(valid.end(), id, record);
      ++id;
    }
  }
  return valid;
}

std::optional<thread_state> profile_file::read_thread(std::uint64_t offset) const {
  constexpr std::size_t head_size = offsetof(format::thread_record, holds);
  format::thread_record before;
  read(offset, &before, head_size);
  if (before.ready != 1 || (before.sequence % 2 == 0 && before.hold_count == 0)) return {};
  format::thread_record record;
  read(offset, &record, sizeof record);
  format::thread_record after;
  read(offset, &after, head_size);
  if (after.ready != 1 || after.serial != before.serial) return {};

  thread_state thread{record.process, record.tid, record.fiber, record.serial, record.sequence};
  thread.has_exited = record.seen_exited == std::uint64_t{record.serial} + 1;
  if (before.sequence % 2 == 1 && after.sequence == before.sequence && is_valid(record.wait)) {
    thread.wait = record.wait;
  }
  const std::size_t count = std::min<std::size_t>(record.hold_count, record.holds.size());
  for (std::size_t index = 0; index < count; ++index) {
    if (record.holds[index].lock != 0) thread.holds.push_back(record.holds[index]);
  }
  return thread;
}

// A thread that waits for a semaphore that it took itself expects a signal, as Python's events do.
std::int32_t profile_file::read_other_taker(const format::header& header,
                                            const thread_state& waiter) const {
  const format::live_wait& wait = *waiter.wait;
  std::int32_t taker = 0;
  if (wait.kind == format::lock_kind::semaphore &&
      wait.lock - 1 < records_in_use(header, table::locks)) {
    read(record_offset(header, table::locks, wait.lock) + offsetof(format::lock_record, last_taker),
         &taker, sizeof taker);
  }
  return taker != waiter.tid ? taker : 0;
}

activity profile_file::read_activity() const {
  activity now{read_header(), {}, {}, {}};
  now.processes = read_table<format::process_record>(now.header, table::processes);
  for (record_id id = 1; id <= records_in_use(now.header, table::threads); ++id) {
    std::optional<thread_state> thread = read_thread(record_offset(now.header, table::threads, id));
    if (!thread || !now.processes.contains(thread->process)) continue;
    if (thread->wait) thread->wait->owner = read_other_taker(now.header, *thread);
    now.threads[id] = std::move(*thread);
  }
  now.tasks = read_table<format::task_record>(now.header, table::tasks);
  std::erase_if(now.tasks,
                [&](const auto& task) { return !now.processes.contains(task.second.process); });
  for (auto& [id, task] : now.tasks) {
    if (!is_valid(task.wait)) task.sequence &= ~1U;
  }
  return now;
}

// Each table is read, with a fresh count, after those that refer to it. So in a live file too, the
// ids that it finds name records that were ready.
history profile_file::read_history() const {
  history past;
  past.orders = read_table<format::order_record>(read_header(), table::orders);
  past.remarks = read_table<format::remark_record>(read_header(), table::remarks);
  past.holders = read_table<format::holder_record>(read_header(), table::holders);
  past.waiters = read_table<format::waiter_record>(read_header(), table::waiters);
  past.locks = read_table<format::lock_record>(read_header(), table::locks);
  past.timelines = read_table<format::timeline_record>(read_header(), table::timelines);
  past.names = read_table<format::name_record>(read_header(), table::names);
  past.stacks = read_table<format::stack_record>(read_header(), table::stacks);
  past.modules = read_table<format::module_record>(read_header(), table::modules);
  return past;
}

}  // namespace spinpark::profiler
