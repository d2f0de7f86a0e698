// How many CPUs this process may use: spinning cannot pay on one, and must be limited on many.
// Read at start-up, because a sandbox may forbid these system calls later.
#pragma once

#include <algorithm>
#include <array>
#include <bit>
#include <cstdint>
#include <limits>
#include <optional>
#include <string_view>

#include <spinpark/detail/platform.hpp>
#include <spinpark/detail/system_files.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

[[gnu::visibility("hidden")]] inline constexpr int no_cpu_quota = std::numeric_limits<int>::max();

inline bool lists_cpu_controller(std::string_view names) noexcept {
  while (!names.empty()) {
    if (take_field(names, ',') == "cpu") return true;
  }
  return false;
}

// The cgroup that rations this process's CPU time. Every path is taken to be under `root`.
class cpu_cgroup {
 public:
  // No `controllers` means version 2.
  cpu_cgroup(std::string_view root, std::string_view controllers, std::string_view path) noexcept
      : root_(root), controllers_(controllers), path_(path == "/" ? "" : path) {}

  // The list of mounts can take longer to read than all the rest of start-up, so it comes second.
  [[nodiscard]] int quota() const noexcept {
    const std::optional<int> usual = quota_under("/sys/fs/cgroup/", controllers_, path_);
    return usual ? *usual : quota_by_mounts();
  }

 private:
  [[nodiscard]] bool is_version_2() const noexcept { return controllers_.empty(); }

  // The least of the group's own and its ancestors', or nothing if the group is not there.
  [[nodiscard]] std::optional<int> quota_under(std::string_view mount, std::string_view folder,
                                               std::string_view group) const noexcept {
    std::uint64_t least = no_cpu_quota;
    for (bool is_own = true;; is_own = false) {
      std::array<char, 64> buffer{};
      const auto read = [&](std::string_view file) {
        return read_start({root_, mount, folder, group, file}, buffer);
      };
      std::string_view text = read(is_version_2() ? "/cpu.max" : "/cpu.cfs_quota_us");
      // In version 2, only its parent's choice gives a group that file.
      if (is_own && text.empty() &&
          !(is_version_2() && system_file({root_, mount, group, "/cgroup.procs"}).is_open())) {
        return std::nullopt;
      }
      if (const std::uint64_t time = leading_number(take_field(text, ' '))) {  // Not "max" or -1.
        const std::uint64_t period =
            leading_number(is_version_2() ? text : read("/cpu.cfs_period_us"));
        if (period != 0) least = std::min(least, time / period);
      }
      const std::size_t parent_end = group.rfind('/');
      if (parent_end == std::string_view::npos) return std::max(static_cast<int>(least), 1);
      group.remove_suffix(group.size() - parent_end);
    }
  }

  // A container without a cgroup namespace has only its own part of the tree mounted.
  [[gnu::noinline]] [[nodiscard]] int quota_by_mounts() const noexcept {
    int least = no_cpu_quota;
    system_file({root_, "/proc/self/mountinfo"}).search_lines([&](std::string_view line) {
      // ID PARENT DEVICE TOP MOUNT OPTIONS [TAG...] - TYPE SOURCE OPTIONS
      for (int skipped = 0; skipped < 3; ++skipped) take_field(line, ' ');
      const std::string_view escaped_top = take_field(line, ' ');
      const std::string_view escaped_mount = take_field(line, ' ');
      while (!line.empty() && take_field(line, ' ') != "-") continue;
      if (take_field(line, ' ') != (is_version_2() ? "cgroup2" : "cgroup")) return false;
      take_field(line, ' ');
      if (!is_version_2() && !lists_cpu_controller(line)) return false;

      std::array<char, 1024> buffer{};
      const std::string_view top = escaped_top == "/" ? "" : unescaped(escaped_top, buffer);
      std::string_view group = path_;
      // Unoptimized, starts_with() would need the C++ runtime, which C programs do not link.
      if (group.rfind(top, 0) != 0) return false;
      group.remove_prefix(top.size());
      if (!group.empty() && group.front() != '/') return false;
      const std::optional<int> found = quota_under(unescaped(escaped_mount, buffer), "", group);
      least = std::min(least, found.value_or(no_cpu_quota));
      return false;  // Another mount may show more ancestors.
    });
    return least;
  }

  // The kernel writes a blank or a backslash as a backslash and three octal digits.
  static std::string_view unescaped(std::string_view text, std::span<char> buffer) noexcept {
    std::size_t length = 0;
    for (; !text.empty() && length < buffer.size(); ++length) {
      const bool is_escape = text.size() >= 4 && text[0] == '\\';
      buffer[length] =
          is_escape ? static_cast<char>((text[1] & 7) << 6 | (text[2] & 7) << 3 | (text[3] & 7))
                    : text[0];
      text.remove_prefix(is_escape ? 4 : 1);
    }
    return {buffer.data(), length};
  }

  std::string_view root_;
  std::string_view controllers_;
  std::string_view path_;
};

// In whole CPUs, and at least one. Rounded down, since a spinner on the fraction that is left over
// would only get the lock's holder throttled sooner.
inline int cpu_quota(std::string_view root = "") noexcept {
  int quota = no_cpu_quota;
  system_file({root, "/proc/self/cgroup"}).search_lines([&](std::string_view line) {
    // ID:CONTROLLERS:PATH. Version 2 comes last, and has only what version 1 has not taken.
    take_field(line, ':');
    const std::string_view controllers = take_field(line, ':');
    if (!line.starts_with('/') || !(controllers.empty() || lists_cpu_controller(controllers))) {
      return false;
    }
    quota = cpu_cgroup(root, controllers, line).quota();
    return !controllers.empty() || quota != no_cpu_quota;
  });
  return quota;
}

// How many CPUs this thread's affinity lets it run on.
inline int count_allowed_cpus() noexcept {
  std::array<std::uint64_t, 128> mask{};
  const long size = system_call(SYS_sched_getaffinity, 0, sizeof mask, argument(mask.data()));
  if (size <= 0) return 8 * sizeof mask;  // Refused, or more than the mask holds.
  int cpus = 0;
  for (const std::uint64_t bits : mask) cpus += bits != 0 ? std::popcount(bits) : 0;
  return cpus;
}

// How many of them the process can keep busy.
inline int count_usable_cpus(int allowed = count_allowed_cpus()) noexcept {
  return allowed == 1 ? 1 : std::min(allowed, cpu_quota());
}

}  // namespace spinpark::inline SPINPARK_ABI::detail
