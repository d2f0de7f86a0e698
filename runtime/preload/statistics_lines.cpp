// The lines in which a process says that it has the preload, and what it counted.
#include "statistics_lines.hpp"

#include <fcntl.h>
#include <pthread.h>
#include <sys/auxv.h>
#include <sys/stat.h>
#include <algorithm>
#include <array>
#include <climits>
#include <cstring>

#include <spinpark/detail/statistics.hpp>

#include "environment.hpp"
#include "message.hpp"
#include "settings.hpp"
#include "status_format.hpp"

extern "C" int __cxa_thread_atexit_impl(void (*destructor)(void*), void* object, void* library);
extern "C" [[gnu::visibility("hidden")]] void* __dso_handle;

namespace spinpark::detail {
namespace {

// Copies, since a server may write its title over the arguments and the environment.
constinit std::array<char, 64> program_name{};
constinit std::array<char, PATH_MAX> file_path{};  // Empty for stderr.
constinit struct stat first_stderr {};
long spare_stderr = -1;

void complain_of_file(std::string_view path, int error) noexcept {
  constexpr std::size_t longest_quote = 200;
  path.remove_suffix(path.size() - std::min(path.size(), longest_quote));
  const char* cause = strerrordesc_np(error);
  (message() << "cannot append to SPINPARK_STATS_FILE=\"" << path
             << "\": " << (cause != nullptr ? cause : "unknown error") << "; using stderr")
      .write();
}

// Made absolute now, since the program may change its folder.
void remember_file(std::string_view path) noexcept {
  long length = 0;
  if (!path.starts_with('/')) {
    length = system_call(SYS_getcwd, argument(file_path.data()), file_path.size());
    if (length > 0) file_path[static_cast<std::size_t>(length) - 1] = '/';
  }
  if (length < 0 || static_cast<std::size_t>(length) + path.size() >= file_path.size()) {
    file_path[0] = '\0';
    return complain_of_file(path, length < 0 ? static_cast<int>(-length) : ENAMETOOLONG);
  }
  std::ranges::copy(path, file_path.begin() + length);
}

// One write in append mode, so that lines from many processes do not mix. Returns an error number.
int append_to_file(message& line) noexcept {
  // A pipe with no reader must not hold the program up.
  const long file =
      system_call(SYS_openat, AT_FDCWD, argument(file_path.data()),
                  O_WRONLY | O_APPEND | O_CREAT | O_CLOEXEC | O_NOCTTY | O_NONBLOCK, 0666);
  if (file < 0) return static_cast<int>(-file);
  const int error = line.write(file);
  system_call(SYS_close, file);
  return error;
}

void print(message& line, bool may_use_stderr = true) noexcept {
  line << " pid=" << static_cast<std::uint64_t>(system_call(SYS_getpid))
       << " program=" << program_name.data();
  if (file_path[0] != '\0') {
    const int error = append_to_file(line);
    if (error == 0) return;
    if (may_use_stderr) complain_of_file(file_path.data(), error);
  }
  if (may_use_stderr && line.write() != 0 && spare_stderr >= 0) line.write(spare_stderr);
}

message line_with_policy(std::string_view opening) noexcept {
  message line(opening);
  line << "policy=" << policy_in_force();
  if (!reason_for_stepping_aside().empty()) line << " reason=" << reason_for_stepping_aside();
  return line;
}

// A daemon may have closed stderr, and its number may now be a socket's or a data file's.
bool stderr_is_unchanged() noexcept {
  struct stat current {};
  return system_call(SYS_fstat, STDERR_FILENO, argument(&current)) == 0 &&
         current.st_dev == first_stderr.st_dev && current.st_ino == first_stderr.st_ino;
}

void announce_fork() noexcept {
  message line = line_with_policy("spinpark forked: ");
  print(line, stderr_is_unchanged());
}

// Some programs, coreutils among them, close stderr in an exit handler. The main thread's
// thread-local destructors run before those, so a copy made here exists only during exit.
void keep_stderr(void* /*object*/) {
  spare_stderr = system_call(SYS_fcntl, STDERR_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
}

[[gnu::destructor]] void print_counts() {
  if (!settings.prints_at_exit) return;
  message line = line_with_policy("spinpark: ");
  for (std::size_t kind = 0; kind < status::count_names.size(); ++kind) {
    line << " " << status::count_names[kind] << "=" << thread_counts::total(kind);
  }
  print(line);
}

// A blank would split the field.
void remember_program_name() noexcept {
  const char* name = program_invocation_short_name;
  for (std::size_t at = 0; name != nullptr && name[at] != '\0' && at + 1 < program_name.size();
       ++at) {
    program_name[at] = name[at] == ' ' ? '_' : name[at];
  }
}

}  // namespace

void start_statistics_lines() noexcept {
  std::string_view file = value_of("SPINPARK_STATS_FILE");
  // The caller of a set-uid program must not choose a file for it to write.
  if (!file.empty() && getauxval(AT_SECURE) != 0) file = {};
  const std::string_view choice =
      !file.empty() && trimmed(value_of("SPINPARK_STATS")).empty()
          ? "all"
          : read_choice("SPINPARK_STATS",
                        {"0", "1", "all", "no", "yes", "off", "on", "false", "true"});
  if (choice == "0" || choice == "no" || choice == "off" || choice == "false") return;

  settings.prints_at_exit = true;
  process_statistics.enabled.store(true, std::memory_order_relaxed);
  remember_program_name();
  if (!file.empty()) remember_file(file);
  __cxa_thread_atexit_impl(keep_stderr, nullptr, &__dso_handle);
  if (choice != "all") return;

  // Go's runtime, _exit() and a fatal signal run no destructor, and a daemon may never end.
  message line = line_with_policy("spinpark started: ");
  print(line);
  system_call(SYS_fstat, STDERR_FILENO, argument(&first_stderr));
  pthread_atfork(nullptr, nullptr, announce_fork);
}

}  // namespace spinpark::detail
