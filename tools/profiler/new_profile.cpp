#include "new_profile.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <cstddef>
#include <cstdio>

#include "cli/failure.hpp"
#include "cli/printable.hpp"
#include "cli/text.hpp"
#include "profile/profile_file.hpp"
#include "upkeep.hpp"

namespace spinpark::profiler {
namespace {

using format::header;

// The program may change directory. The last part is left unresolved, as it must not be a link.
std::string absolute(const std::string& path) {
  const std::string name(cli::file_name(path));
  const std::string folder = cli::real_path(path.substr(0, path.size() - name.size()) + '.');
  if (folder.empty()) throw cli::system_failure("cannot create " + cli::printable(path));
  return folder + (folder == "/" ? "" : "/") + name;
}

bool write_at(int file, std::uint64_t offset, const void* bytes, std::size_t size) {
  return pwrite(file, bytes, size, static_cast<off_t>(offset)) == static_cast<ssize_t>(size);
}

}  // namespace

new_profile::new_profile(const std::string& path, const std::string& command,
                         std::uint32_t features)
    : path_(path.empty() ? "" : absolute(path)) {
  const std::string name = cli::printable(path);
  header fresh = format::initial_header(clock_now(), clock_now(CLOCK_REALTIME));
  fresh.features = features | format::feature::sampling;
  command.copy(fresh.command.data(), fresh.command.size());
  if (rlimit limit{}; getrlimit(RLIMIT_FSIZE, &limit) == 0 && limit.rlim_cur < fresh.file_size) {
    throw cli::failure(cli::exit_status::own_failure,
                       "a profile needs a file size limit (ulimit -f) of " +
                           std::to_string(fresh.file_size) + " bytes");
  }
  move_earlier_aside(name);
  try {
    // Always a new file, so nothing is written through a link of either kind.
    cli::descriptor created(path.empty()
                                ? memfd_create("spinpark", MFD_CLOEXEC)
                                : open(path_.c_str(), O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600));
    if (!created.is_open()) throw cli::system_failure("cannot create " + name);
    const int number = file_.emplace(path, std::move(created)).descriptor();
    flock(number, LOCK_EX);
    fchmod(number, 0600);  // Whatever the umask, the program must be able to write.
    if (ftruncate(number, static_cast<off_t>(fresh.file_size)) != 0 ||
        !write_at(number, 0, &fresh, sizeof fresh)) {
      throw cli::system_failure("cannot write " + name);
    }
    if (const char* fault = format::file.map(number)) {
      throw cli::failure(cli::exit_status::own_failure, "cannot map " + name + ": " + fault);
    }
    reserve_disk_space(number);
  } catch (...) {
    undo();
    throw;
  }
}

new_profile::~new_profile() {
  if (!is_kept_) undo();
}

void new_profile::move_earlier_aside(const std::string& name) {
  struct stat existing {};
  if (lstat(path_.c_str(), &existing) != 0) return;
  const auto refusal = [&](const std::string& cause) {
    return cli::failure(cli::exit_status::own_failure,
                        name + ' ' + cause + ", so it is left alone; name another file with -o");
  };
  if (S_ISLNK(existing.st_mode)) throw refusal("is a symbolic link");
  if (!S_ISREG(existing.st_mode)) throw refusal("is not a regular file");
  if (existing.st_uid != geteuid()) throw refusal("belongs to another user");
  const cli::descriptor earlier = open_regular_file(path_);
  if (existing.st_size != 0 && !has_profile_magic(earlier)) throw refusal("is not a profile");
  if (flock(earlier.get(), LOCK_SH | LOCK_NB) != 0 && errno == EWOULDBLOCK) {
    throw refusal("is being recorded by another spinpark profile");
  }

  std::string aside = path_ + ".earlier-XXXXXX";
  if (!cli::descriptor(mkostemp(aside.data(), O_CLOEXEC)).is_open()) {
    throw cli::system_failure("cannot replace " + name);
  }
  if (std::rename(path_.c_str(), aside.c_str()) != 0) {
    const cli::failure error = cli::system_failure("cannot replace " + name);
    unlink(aside.c_str());
    throw cli::failure(error);
  }
  earlier_ = aside;
}

void new_profile::undo() {
  if (is_in_place()) unlink(path_.c_str());
  if (!earlier_.empty()) std::rename(earlier_.c_str(), path_.c_str());
}

void new_profile::keep() {
  if (!std::exchange(is_kept_, true) && !earlier_.empty()) unlink(earlier_.c_str());
}

bool new_profile::is_in_place() const {
  struct stat ours {};
  struct stat named {};
  return file_ && fstat(file_->descriptor(), &ours) == 0 && lstat(path_.c_str(), &named) == 0 &&
         ours.st_dev == named.st_dev && ours.st_ino == named.st_ino;
}

// A failure costs a later reader some detail, and is no reason to disturb the program.
template <class Value>
void new_profile::write(std::uint64_t offset, const Value& value) const {
  write_at(file_->descriptor(), offset, &value, sizeof value);
}

void new_profile::record_start(pid_t program) const { write(offsetof(header, pid), program); }

void new_profile::record(const observation& seen) const {
  const std::uint64_t now = clock_now();
  write(offsetof(header, end), now);
  for (const auto& [id, process] : seen.processes) {
    // One that has outlived its `end` is still inside exit().
    const bool is_due = process.end != 0 ? seen.running.contains(id) : seen.has_vanished(id);
    if (!is_due) continue;
    write(record_offset(seen.header, format::table::processes, id) +
              offsetof(format::process_record, end),
          now);
  }
}

void new_profile::record_exit(const observation& seen, record_id thread) const {
  if (thread > records_in_use(seen.header, format::table::threads)) return;  // It was sampled.
  write(record_offset(seen.header, format::table::threads, thread) +
            offsetof(format::thread_record, seen_exited),
        std::uint64_t{seen.threads.at(thread).serial} + 1);
}

void new_profile::record_end(int wait_status) const {
  const bool has_exited = WIFEXITED(wait_status);
  write(offsetof(header, status), has_exited ? WEXITSTATUS(wait_status) : WTERMSIG(wait_status));
  record_state(has_exited ? format::run_state::exited : format::run_state::signalled);
}

void new_profile::record_state(format::run_state state) const {
  write(offsetof(header, state), state);
}

void new_profile::shrink() const {
  const header wide = file_->read_header();
  header narrow = wide;
  std::string tables;
  for (std::size_t position = 0; position < format::table_count; ++position) {
    const auto which = static_cast<format::table>(position);
    narrow.capacity.at(position) = narrow.used.at(position) = records_in_use(wide, which);
    const std::size_t size = narrow.used.at(position) * format::record_sizes.at(position);
    tables.resize(tables.size() + size);
    file_->read(record_offset(wide, which, 1), tables.data() + tables.size() - size, size);
  }
  narrow.file_size = sizeof narrow + tables.size();

  std::string temporary = path_ + ".new-XXXXXX";
  const cli::descriptor copy(mkostemp(temporary.data(), O_CLOEXEC));
  if (!copy.is_open()) return;
  if (!write_at(copy.get(), 0, &narrow, sizeof narrow) ||
      !write_at(copy.get(), sizeof narrow, tables.data(), tables.size()) || !is_in_place() ||
      std::rename(temporary.c_str(), path_.c_str()) != 0) {
    unlink(temporary.c_str());
  }
}

}  // namespace spinpark::profiler
