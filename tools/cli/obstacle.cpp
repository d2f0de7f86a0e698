#include "obstacle.hpp"

#include <endian.h>
#include <linux/capability.h>
#include <sys/prctl.h>
#include <sys/stat.h>
#include <sys/statvfs.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "elf_file.hpp"
#include "failure.hpp"
#include "text.hpp"

namespace spinpark::cli {
namespace {

bool gains_capabilities(const std::string& path, bool may_gain_privileges) {
  vfs_ns_cap_data granted{};
  if (getuid() == 0 ||
      getxattr(path.c_str(), "security.capability", &granted, sizeof granted) < 0) {
    return false;
  }
  // The kernel counts the effective flag as a gain even where it withholds the capabilities.
  if ((le32toh(granted.magic_etc) & VFS_CAP_FLAGS_EFFECTIVE) != 0) return true;
  return may_gain_privileges && (granted.data[0].permitted | granted.data[1].permitted) != 0;
}

// Why the kernel will put the loader in secure mode, where it ignores paths in LD_PRELOAD; empty
// if it will not. The mode bits alone do not say: they must change the caller's credentials.
std::string secure_mode_cause(const std::string& path) {
  if (geteuid() != getuid() || getegid() != getgid()) {
    return "is started with differing real and effective ids";
  }
  struct stat file {};
  struct statvfs mount {};
  if (stat(path.c_str(), &file) != 0 ||
      (statvfs(path.c_str(), &mount) == 0 && (mount.f_flag & ST_NOSUID) != 0)) {
    return {};
  }
  const bool may_gain_privileges = prctl(PR_GET_NO_NEW_PRIVS, 0L, 0L, 0L, 0L) != 1;
  if (may_gain_privileges) {
    constexpr mode_t set_gid = S_ISGID | S_IXGRP;
    if ((file.st_mode & S_ISUID) != 0 && file.st_uid != getuid()) return "is set-uid";
    if ((file.st_mode & set_gid) == set_gid && file.st_gid != getgid()) return "is set-gid";
  }
  return gains_capabilities(path, may_gain_privileges) ? "has file capabilities" : "";
}

bool links_to(const elf_file& elf, std::string_view name_start) {
  for (const std::string& library : elf.libraries) {
    if (file_name(library).starts_with(name_start)) return true;
  }
  return false;
}

}  // namespace

preload_prospect assess_preload(const program_chain& chain, const std::string& library) {
  const std::optional<elf_file> ours = read_elf_file(library);
  if (!ours) throw failure(exit_status::own_failure, library + " is not a shared library");

  const std::string& path = chain.files.back();
  const std::string subject =
      chain.files.size() > 1 ? path + ", which runs " + chain.files.front() + "," : path;
  const auto because = [&](const std::string& cause) {
    return "the preload cannot take effect: " + subject + ' ' + cause + "; running without it";
  };
  if (chain.env_drops_preload) return {because("is told to remove LD_PRELOAD")};

  struct stat file {};
  if (stat(path.c_str(), &file) != 0 || !S_ISREG(file.st_mode)) return {};  // Exec will say.
  if (const std::string cause = secure_mode_cause(path); !cause.empty()) return {because(cause)};
  if (access(path.c_str(), R_OK) != 0) {
    return {"cannot tell whether the preload will take effect: " + subject + " is not readable"};
  }

  const std::optional<elf_file> elf = read_elf_file(path);
  if (!elf) return {};
  if (elf->architecture != ours->architecture) {
    const bool is_narrow = elf->architecture.word_size != ours->architecture.word_size;
    return {because(is_narrow ? "is a 32-bit program" : "is built for another architecture"),
            false};
  }

  // A loader can itself be run as a program, and then preloads as usual.
  const std::string_view loader = file_name(elf->loader.empty() ? path : elf->loader);
  if (loader.starts_with("ld-musl")) return {because("uses musl, not glibc"), false};
  if (elf->loader.empty()) {
    return {elf->soname.starts_with("ld-linux") ? "" : because("is statically linked")};
  }
  if (!loader.starts_with("ld-linux") && !links_to(*elf, "libc.so.6")) {
    return {because("does not use glibc (its loader is " + elf->loader + ")"), false};
  }
  if (links_to(*elf, "libtsan.so")) {
    return {"the preload will step aside: " + subject + " uses ThreadSanitizer"};
  }
  return {.has_shared_asan = links_to(*elf, "libasan.so") || links_to(*elf, "libclang_rt.asan")};
}

}  // namespace spinpark::cli
