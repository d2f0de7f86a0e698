#include "address_space.hpp"

#include <fcntl.h>
#include <sys/stat.h>

#include "../proc.hpp"
#include "cli/text.hpp"

namespace spinpark::profiler {
namespace {

bool is_same_file(const std::string& one, const std::string& other) {
  struct stat first {};
  struct stat second {};
  return stat(one.c_str(), &first) == 0 && stat(other.c_str(), &second) == 0 &&
         first.st_dev == second.st_dev && first.st_ino == second.st_ino;
}

bool covers(const std::map<std::uint64_t, std::uint64_t>& starts_by_end, std::uint64_t address) {
  const auto range = starts_by_end.upper_bound(address);
  return range != starts_by_end.end() && range->second <= address;
}

}  // namespace

address_space::address_space(pid_t pid, pid_t tid, code_files& files)
    : pid_(pid),
      tid_(tid),
      files_(files),
      memory_(open(task_path(pid, tid, "mem").c_str(), O_RDONLY | O_CLOEXEC)) {}

std::size_t address_space::read(std::uint64_t address, void* into, std::size_t size) const {
  return static_cast<std::size_t>(
      std::max<ssize_t>(pread(memory_.get(), into, size, static_cast<off_t>(address)), 0));
}

void address_space::refresh(std::uint64_t age) {
  if (read_at_ != 0 && clock_now() - read_at_ < age) return;
  read_at_ = clock_now();
  const std::string maps = read_text(task_path(pid_, tid_, "maps"));
  if (maps.empty()) return;
  modules_.clear();
  code_starts_.clear();
  shared_starts_.clear();
  mapped_file* last = nullptr;
  for (const std::string& line : cli::words_of(maps, "\n")) {
    // start-end permissions offset device inode path
    char* rest = nullptr;
    const std::uint64_t start = std::strtoull(line.c_str(), &rest, 16);
    if (*rest != '-') continue;
    const std::uint64_t end = std::strtoull(rest + 1, &rest, 16);
    const std::string_view fields = rest;
    const bool has_code = fields.size() > 3 && fields[3] == 'x';
    if (has_code) code_starts_[end] = start;
    if (fields.size() > 4 && fields[4] == 's') shared_starts_[end] = start;
    const std::size_t slash = fields.find('/');
    if (slash == std::string_view::npos) continue;
    const std::string_view path = fields.substr(slash);
    if (fields.starts_with(" rw-s") && !files_.profile_path.empty() &&
        path.starts_with(files_.profile_path))
      maps_profile_ = true;
    if (last == nullptr || last->path != path) {
      const std::size_t device = fields.find(' ', std::string_view(" rwxp ").size());
      last = &(modules_[start] = {
                   cli::formatted("%lx-%lx", start, end),
                   cli::joined(cli::words_of(fields.substr(std::min(device, slash)), " "), " "),
                   std::string(path)});
    }
    last->has_code |= has_code;
  }
  std::erase_if(modules_, [](const auto& module) { return !module.second.has_code; });
}

// A file in a container, or one that has been replaced, is reached through /proc. A report can then
// name its code for as long as the process lives.
code_file* address_space::code_of(const mapped_file& file) {
  const auto [known, is_new] = files_.known.try_emplace(file.identity);
  if (!is_new) return known->second.get();
  const std::string process = "/proc/" + std::to_string(tid_);
  const std::string inside = process + "/root" + file.path;
  std::array<char, PATH_MAX> program{};
  const bool is_program =
      readlink((process + "/exe").c_str(), program.data(), program.size() - 1) > 0 &&
      file.path == program.data();
  for (const std::string& path :
       {inside, is_program ? process + "/exe" : process + "/map_files/" + file.range}) {
    known->second = code_file::open(path, is_same_file(path, file.path) ? file.path : path);
    if (known->second) break;
  }
  return known->second.get();
}

address_space::location address_space::locate(std::uint64_t address) {
  auto module = modules_.upper_bound(address);
  if (module == modules_.begin()) return {nullptr, address};
  const auto& [start, file] = *--module;
  code_file* code = code_of(file);
  if (code == nullptr || address - start >= code->end() - code->first_page())
    return {nullptr, address};
  return {code, address - start + code->first_page(), cli::file_name(file.path)};
}

bool address_space::is_code(std::uint64_t address) const { return covers(code_starts_, address); }
bool address_space::is_shared(std::uint64_t address) const {
  return covers(shared_starts_, address);
}

std::string address_space::path_of(std::string_view file_name) const {
  for (const auto& [start, file] : modules_) {
    if (cli::file_name(file.path).starts_with(file_name)) return file.path;
  }
  return {};
}

}  // namespace spinpark::profiler
