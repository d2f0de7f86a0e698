#include "preload.hpp"

#include <sys/stat.h>
#include <unistd.h>
#include <utility>

#include "failure.hpp"
#include "profile/format.hpp"
#include "text.hpp"

namespace spinpark::cli {
namespace {

bool is_recorder(const std::string& entry) {
  return file_name(entry) == detail::profile::library_name;
}

// The loader splits LD_PRELOAD at spaces and colons, expands $LIB and the like, and has no escapes.
bool loader_can_spell(const std::string& path) {
  return path.starts_with('/') && path.find_first_of(" :$") == std::string::npos;
}

// Whoever can write to the folder chooses the code that the program loads.
bool make_own_folder(const std::string& path) {
  mkdir(path.c_str(), 0755);
  struct stat folder {};
  return lstat(path.c_str(), &folder) == 0 && S_ISDIR(folder.st_mode) &&
         folder.st_uid == geteuid() && (folder.st_mode & (S_IWGRP | S_IWOTH)) == 0;
}

// The link outlives the command, since the program's descendants may need it at any time.
std::string spellable_link_to(const std::string& library) {
  const std::string cache = variable("XDG_CACHE_HOME", (variable("HOME") + "/.cache").c_str());
  const std::string temporary = "/tmp/spinpark-" + std::to_string(geteuid());
  for (const std::string& base : {cache + "/spinpark", temporary}) {
    const std::string folder = base + '/' + std::to_string(std::hash<std::string>{}(library));
    if (!loader_can_spell(folder) || !make_own_folder(base) || !make_own_folder(folder)) continue;
    std::string link = folder + '/' + std::string(file_name(library));
    if (symlink(library.c_str(), link.c_str()) == 0 || real_path(link) == real_path(library)) {
      return link;
    }
  }
  throw failure(exit_status::own_failure, "LD_PRELOAD cannot hold the space, colon or $ in " +
                                              library + ", and no link to it could be made in " +
                                              cache + " or " + temporary);
}

}  // namespace

bool is_preload_library(const std::string& path) {
  return file_name(path) == plain_library || is_recorder(path);
}

std::string find_preload_library(const char* library_name) {
  const std::string command = real_path("/proc/self/exe");
  if (command.empty()) {
    throw failure(exit_status::own_failure, "cannot locate this command: is /proc mounted?");
  }
  const std::string own_folder = command.substr(0, command.rfind('/') + 1);
  // The two differ only if the install has a library folder other than the build tree's lib/.
  for (const char* relative : {SPINPARK_INSTALLED_LIBRARY_FOLDER, "../lib"}) {
    const std::string folder = real_path(own_folder + relative);
    std::string library = folder + '/' + library_name;
    if (!folder.empty() && access(library.c_str(), R_OK) == 0) return library;
  }
  throw failure(exit_status::own_failure, std::string("cannot find ") + library_name + " in " +
                                              own_folder + SPINPARK_INSTALLED_LIBRARY_FOLDER);
}

std::string with_preload(const std::string& preloads, const std::string& library) {
  std::string ours = loader_can_spell(library) ? library : spellable_link_to(library);
  std::string list;
  const auto append = [&](const std::string& entry) {
    if (!list.empty() && !entry.empty()) list += ':';
    list += entry;
  };
  for (const std::string& entry : words_of(preloads, " :")) {
    // The recorder does all that the plain library does, and a profile follows every child.
    if (is_recorder(entry) && !is_recorder(library) && !ours.empty()) ours = entry;
    append(is_preload_library(entry) ? std::exchange(ours, {}) : entry);
  }
  append(ours);
  return list;
}

std::string without_preload(const std::string& preloads) {
  std::vector<std::string> entries = words_of(preloads, " :");
  std::erase_if(entries, is_preload_library);
  return joined(entries, ":");
}

}  // namespace spinpark::cli
