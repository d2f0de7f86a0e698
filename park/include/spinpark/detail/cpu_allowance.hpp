// How many CPUs this process may use: spinning cannot pay on one, and must be limited on many.
// Read at start-up, because a sandbox may forbid these system calls later.
#pragma once

#include <fcntl.h>
#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <initializer_list>
#include <span>
#include <string_view>

#include <spinpark/detail/platform.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// The start of the file at the joined `path_parts`; empty if it cannot be read.
inline std::string_view read_start(std::initializer_list<std::string_view> path_parts,
                                   std::span<char> buffer) noexcept {
  std::array<char, 1024> path{};
  std::size_t length = 0;
  for (const std::string_view part : path_parts) {
    if (part.size() >= path.size() - length) return {};
    std::copy(part.begin(), part.end(), path.data() + length);
    length += part.size();
  }
  const long file = system_call(SYS_openat, AT_FDCWD, argument(path.data()), O_RDONLY | O_CLOEXEC);
  if (file < 0) return {};
  const long size =
      system_call(SYS_read, file, argument(buffer.data()), static_cast<long>(buffer.size()));
  system_call(SYS_close, file);
  return {buffer.data(), size > 0 ? static_cast<std::size_t>(size) : 0};
}

// Removes and returns the text before the first `separator`.
inline std::string_view take_field(std::string_view& text, char separator) noexcept {
  const std::size_t length = std::min(text.find(separator), text.size());
  const std::string_view field(text.data(), length);
  text.remove_prefix(std::min(length + 1, text.size()));
  return field;
}

// Zero for "max" and "-1", which mean no limit.
inline std::uint64_t leading_number(std::string_view text) noexcept {
  std::uint64_t number = 0;
  for (const char digit : text) {
    if (digit < '0' || digit > '9') break;
    number = number * 10 + static_cast<std::uint64_t>(digit - '0');
  }
  return number;
}

inline bool group_is_under_two_cpus(std::string_view root, std::string_view group,
                                    bool unified) noexcept {
  std::array<char, 64> buffer{};
  std::string_view text = unified ? read_start({root, group, "/cpu.max"}, buffer)
                                  : read_start({root, "/cpu", group, "/cpu.cfs_quota_us"}, buffer);
  const std::uint64_t quota = leading_number(take_field(text, ' '));
  if (quota == 0) return false;
  if (!unified) text = read_start({root, "/cpu", group, "/cpu.cfs_period_us"}, buffer);
  return quota < 2 * leading_number(text);
}

// `memberships` is in the form of /proc/self/cgroup. A quota on any ancestor applies too.
inline bool quota_is_under_two_cpus(std::string_view memberships, std::string_view root) noexcept {
  while (!memberships.empty()) {
    std::string_view group = take_field(memberships, '\n');
    take_field(group, ':');
    std::string_view controllers = take_field(group, ':');
    const bool unified = controllers.empty();
    bool limits_cpu = unified;
    while (!controllers.empty()) limits_cpu |= take_field(controllers, ',') == "cpu";
    if (!limits_cpu) continue;
    if (group == "/") group = {};
    for (;;) {
      if (group_is_under_two_cpus(root, group, unified)) return true;
      const std::size_t parent_end = group.rfind('/');
      if (parent_end == std::string_view::npos) break;
      group.remove_suffix(group.size() - parent_end);
    }
  }
  return false;
}

// How many of this process's threads can run at once. A quota counts only when it is under two.
inline int count_usable_cpus() noexcept {
  std::array<std::uint64_t, 128> mask{};
  int cpus = 0;
  system_call(SYS_sched_getaffinity, 0, sizeof mask, argument(mask.data()));
  for (const std::uint64_t bits : mask) cpus += std::popcount(bits);
  if (cpus == 0) cpus = 8 * sizeof mask;  // Refused, or more than the mask holds.
  std::array<char, 4096> buffer{};
  const bool is_limited =
      cpus == 1 ||
      quota_is_under_two_cpus(read_start({"/proc/self/cgroup"}, buffer), "/sys/fs/cgroup");
  return is_limited ? 1 : cpus;
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
