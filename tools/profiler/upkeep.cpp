#include "upkeep.hpp"

#include <fcntl.h>
#include <csignal>

#include "profile/threads.hpp"

namespace spinpark::profiler {

void release_thread_records(const observation& seen) {
  for (record_id id = format::file.used<format::thread_record>(); id > 0; --id) {
    auto& thread = *format::file.find<format::thread_record>(id);
    // First: should the record change hands meanwhile, the mark will not match.
    const std::uint64_t mark = std::uint64_t{format::load(thread.serial)} + 1;
    if (!format::is_ready(thread) || format::load(thread.reusable) == mark) continue;
    const record_id owner = format::load(thread.process);
    const format::process_record* process = find(seen.processes, owner);
    if (process == nullptr) continue;
    const pid_t tid = format::load(thread.tid);
    const bool has_ended = seen.running.contains(owner)
                               ? seen.is_visible(owner) && tid > 0 &&
                                     tgkill(process->pid, tid, 0) != 0 && errno == ESRCH &&
                                     !format::lists_hold(thread)
                               : seen.has_vanished(owner);
    if (has_ended) format::store(thread.reusable, mark);
  }
}

void reserve_disk_space(int descriptor) {
  constexpr std::uint64_t least_ahead = 64 * 1024;
  format::header& header = format::file.head();
  bool is_full = false;
  for (std::size_t which = 0; which < format::table_count; ++which) {
    const std::uint64_t size = format::record_sizes.at(which);
    const std::uint64_t wanted =
        std::min(2 * size * format::load(header.used.at(which)) + least_ahead,
                 size * header.capacity.at(which));
    const auto start = static_cast<off_t>(format::table_offset(header.capacity, which));
    is_full |= fallocate(descriptor, FALLOC_FL_KEEP_SIZE, start, static_cast<off_t>(wanted)) != 0 &&
               (errno == ENOSPC || errno == EDQUOT);
  }
  format::store(header.is_disk_full, is_full ? 1 : 0);
}

}  // namespace spinpark::profiler
