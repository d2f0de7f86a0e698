#include "running_process.hpp"

#include <fcntl.h>
#include <array>
#include <csignal>
#include <cstring>
#include <filesystem>
#include <limits>
#include <map>

#include "failure.hpp"
#include "printable.hpp"
#include "text.hpp"

namespace spinpark::cli {

running_process::running_process(pid_t id)
    : title_("process " + std::to_string(id)),
      folder_(open(("/proc/" + std::to_string(id)).c_str(), O_PATH | O_DIRECTORY | O_CLOEXEC)) {
  if (!folder_.is_open()) {
    const bool is_hidden = kill(id, 0) == 0 || errno == EPERM;
    throw failure(exit_status::own_failure,
                  is_hidden ? "/proc does not show " + title_ + " to this user; try again as root"
                            : "there is no " + title_);
  }
  std::string name = text_of("comm");
  if (name.ends_with('\n')) name.pop_back();
  title_ += " (" + printable(name) + ')';
  find_live_thread();
}

// Once the main thread has called pthread_exit(), only the others' entries show the memory.
void running_process::find_live_thread() {
  if (!text_of("maps").empty()) return;
  std::error_code ignored;
  for (const auto& task : std::filesystem::directory_iterator(path_of("task"), ignored)) {
    const std::string entry = "task/" + task.path().filename().string();
    if (text_of(entry + "/maps").empty()) continue;
    folder_ = open_entry(entry);
    return;
  }
  const bool is_zombie = text_of("status").find("\nState:\tZ") != std::string::npos;
  throw failure(exit_status::own_failure,
                title_ + (is_zombie ? " has ended" : " is a kernel thread, or is ending"));
}

std::vector<mapped_object> running_process::objects() const {
  const std::string maps = text_of("maps");
  if (maps.empty()) throw failure(exit_status::own_failure, title_ + " has ended");
  std::vector<mapped_object> found;
  std::map<std::string, std::uint64_t> headers;
  for (const std::string& line : words_of(maps, "\n")) {
    const std::vector<std::string> fields = words_of(line, " ");  // Range, access, offset, ...
    const std::size_t slash = line.find('/');
    if (slash == std::string::npos || fields.size() < 3) continue;
    const std::string path = line.substr(slash);
    if (std::stoull(fields[2], nullptr, 16) == 0) headers[path] = std::stoull(line, nullptr, 16);
    if (fields[1].ends_with("xp") && headers.contains(path)) {
      found.push_back({path, headers.extract(path).mapped()});
    }
  }
  return found;
}

bool running_process::read(std::uint64_t address, void* into, std::size_t size) {
  if (!memory_.is_open()) memory_ = open_entry("mem");
  if (address > std::numeric_limits<off_t>::max()) return false;
  const ssize_t length = pread(memory_.get(), into, size, static_cast<off_t>(address));
  if (length == 0 && size != 0) {
    throw failure(exit_status::own_failure, title_ + " has ended, or has become another program");
  }
  return length == static_cast<ssize_t>(size);
}

std::string running_process::initial_variable(const std::string& name) const {
  std::string value;
  for (const std::string& entry : words_of(text_of("environ"), std::string_view("\0", 1))) {
    if (entry.starts_with(name + '=')) value = entry.substr(name.size() + 1);
  }
  return value;
}

std::optional<std::uint64_t> running_process::auxiliary_value(std::uint64_t type) const {
  const std::string bytes = text_of("auxv");
  std::array<std::uint64_t, 2> entry{};
  for (std::size_t at = 0; at + sizeof entry <= bytes.size(); at += sizeof entry) {
    std::memcpy(entry.data(), &bytes[at], sizeof entry);
    if (entry[0] == type) return entry[1];
  }
  return std::nullopt;
}

std::string running_process::path_of(const std::string& entry) const {
  return "/proc/self/fd/" + std::to_string(folder_.get()) + '/' + entry;
}

descriptor running_process::open_entry(const std::string& entry) const {
  descriptor file(openat(folder_.get(), entry.c_str(), O_RDONLY | O_CLOEXEC));
  if (!file.is_open()) fail(entry);
  return file;
}

std::string running_process::text_of(const std::string& entry) const {
  const descriptor file = open_entry(entry);
  std::string text;
  std::array<char, 4096> piece{};
  while (const ssize_t length = ::read(file.get(), piece.data(), piece.size())) {
    if (length < 0) fail(entry);
    text.append(piece.data(), static_cast<std::size_t>(length));
  }
  return text;
}

void running_process::fail(const std::string& entry) const {
  if (errno == ENOENT || errno == ESRCH) {
    throw failure(exit_status::own_failure, title_ + " has ended");
  }
  if (errno != EACCES && errno != EPERM) throw system_failure(title_ + ": cannot read " + entry);
  throw failure(exit_status::own_failure, "no permission to read the memory of " + title_ +
                                              ", which takes the rights of a debugger: try again " +
                                              (geteuid() == 0 ? "with CAP_SYS_PTRACE" : "as root"));
}

}  // namespace spinpark::cli
