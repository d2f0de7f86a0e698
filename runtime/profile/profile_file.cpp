#include "profile_file.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <csignal>
#include <cstring>

#include "../preload/message.hpp"

namespace spinpark::detail::profile {
namespace {

// Nothing else can save a program whose profile is truncated under it.
void on_bus_error(int signal, siginfo_t* info, void* /*context*/) {
  const bool is_fault = info->si_code > 0;
  if (is_fault && file.abandon_if_at(info->si_addr)) return;
  std::signal(signal, SIG_DFL);
  if (!is_fault) std::raise(signal);  // A fault will happen again by itself.
}

void catch_bus_errors() noexcept {
  struct sigaction action {};
  if (sigaction(SIGBUS, nullptr, &action) != 0 || action.sa_handler != SIG_DFL) return;
  action.sa_sigaction = on_bus_error;
  action.sa_flags = SA_SIGINFO | SA_ONSTACK;
  sigaction(SIGBUS, &action, nullptr);
}

const char* describe(long result) noexcept {
  return result == -ELOOP ? "a symbolic link" : strerrordesc_np(static_cast<int>(-result));
}

void read_command(process_record& process) noexcept {
  const long descriptor =
      system_call(SYS_openat, AT_FDCWD, argument("/proc/self/cmdline"), O_RDONLY | O_CLOEXEC);
  if (descriptor < 0) return;
  const long size =
      system_call(SYS_read, descriptor, argument(process.command.data()), sizeof process.command);
  system_call(SYS_close, descriptor);
  if (size > 0)
    std::replace(process.command.begin(), process.command.begin() + size - 1, '\0', ' ');
}

}  // namespace

bool profile_file::open(const char* path) noexcept {
  const long descriptor = system_call(SYS_openat, AT_FDCWD, argument(path),
                                      O_RDWR | O_NOFOLLOW | O_CLOEXEC | O_NONBLOCK | O_NOCTTY);
  const char* fault = descriptor < 0 ? describe(descriptor) : map(descriptor);
  if (descriptor >= 0) system_call(SYS_close, descriptor);
  if (fault == nullptr) return true;
  constexpr std::size_t longest_quote = 280;
  const std::string_view quoted(path, strnlen(path, longest_quote));
  (message() << path_variable << "=\"" << quoted << "\": " << fault << "; not recording").write();
  return false;
}

const char* profile_file::map(long descriptor) noexcept {
  struct stat status {};
  if (const long result = system_call(SYS_fstat, descriptor, argument(&status))) {
    return describe(result);
  }
  if (!S_ISREG(status.st_mode)) return "not a regular file";
  if (status.st_uid != geteuid()) return "another user's file";

  static constinit header given{};
  system_call(SYS_pread64, descriptor, argument(&given), offsetof(header, command), 0);
  if (const char* fault = find_fault(given, static_cast<std::uint64_t>(status.st_size))) {
    return fault;
  }
  const long address =
      system_call(SYS_mmap, 0, status.st_size, PROT_READ | PROT_WRITE, MAP_SHARED, descriptor, 0);
  if (address < 0) return describe(address);
  system_call(SYS_madvise, address, status.st_size, MADV_RANDOM);    // Do not read holes ahead,
  system_call(SYS_madvise, address, status.st_size, MADV_DONTDUMP);  // or fill them for a core.

  header_ = reinterpret_cast<header*>(address);
  size_ = given.file_size;
  capacity_ = given.capacity;
  for (std::size_t which = 0; which < table_count; ++which) {
    tables_[which] = reinterpret_cast<char*>(address) + table_offset(capacity_, which);
  }
  catch_bus_errors();
  return nullptr;
}

void profile_file::enter_process() noexcept {
  process_ = create<process_record>([this](process_record& process) {
    process.pid = getpid();
    process.parent_pid = getppid();
    process.forked_from = process_;
    process.start = static_cast<std::uint64_t>(now());
    // A child may be in a sandbox already, so it opens nothing.
    if (const auto* parent = find<process_record>(process_)) {
      process.pid_namespace = process.parent_pid != 0 ? parent->pid_namespace : 0;
      process.command = parent->command;
      return;
    }
    struct stat status {};
    system_call(SYS_newfstatat, AT_FDCWD, argument("/proc/self/ns/pid"), argument(&status), 0);
    process.pid_namespace = status.st_ino;
    read_command(process);
  });
}

record_id profile_file::allocate(std::size_t which) noexcept {
  while (!load(is_abandoned_)) {
    const std::uint32_t taken = load(header_->used[which]);
    if (taken >= capacity_[which]) {
      add(lost().no_room[which], 1);
      break;
    }
    if (load(header_->is_disk_full) != 0) {
      add(lost().disk_full, 1);
      break;
    }
    if (replace(header_->used[which], taken, taken + 1)) return taken + 1;
  }
  return 0;
}

bool profile_file::abandon_if_at(const void* address) noexcept {
  if (static_cast<std::uint64_t>(argument(address) - argument(header_)) >= size_) return false;
  if (!replace(is_abandoned_, false, true)) return true;  // Another thread is seeing to it.
  (message() << "the profile was truncated, or its disk is full; no longer recording").write();
  return system_call(SYS_mmap, argument(header_), static_cast<long>(size_), PROT_READ | PROT_WRITE,
                     MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED | MAP_NORESERVE, -1, 0) >= 0;
}

}  // namespace spinpark::detail::profile
