#include "program.hpp"

#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#include <cerrno>
#include <fstream>
#include <optional>
#include <system_error>

#include "failure.hpp"
#include "text.hpp"

namespace spinpark::cli {
namespace {

constexpr std::size_t longest_first_line = 256;  // As much as the kernel reads.
constexpr std::size_t longest_chain = 16;        // A script can name itself as its interpreter.

// Zero if the file may be executed, or else the error that says why not.
int execute_error(const std::string& path) {
  struct stat file {};
  if (stat(path.c_str(), &file) != 0) return errno;
  if (S_ISDIR(file.st_mode)) return EISDIR;
  if (!S_ISREG(file.st_mode)) return EACCES;
  return faccessat(AT_FDCWD, path.c_str(), X_OK, AT_EACCESS) == 0 ? 0 : errno;
}

// The first executable match or, failing that, the first file of that name; empty if none.
std::string search_path(const std::string& name) {
  if (name.empty() || name.find('/') != std::string::npos) return name;
  std::string first_file;
  for (const std::string& folder : split(variable("PATH", "/usr/local/bin:/usr/bin:/bin"), ":")) {
    std::string path = (folder.empty() ? "." : folder) + '/' + name;
    const int error = execute_error(path);
    if (error == 0) return path;
    if (first_file.empty() && error == EACCES && access(path.c_str(), F_OK) == 0) first_file = path;
  }
  return first_file;
}

// Nothing for a binary or unreadable file.
std::optional<std::string> first_line_of_text(const std::string& path) {
  std::ifstream file(path, std::ios::binary);
  if (!file) return std::nullopt;
  std::string line(longest_first_line, '\0');
  line.resize(static_cast<std::size_t>(file.read(line.data(), longest_first_line).gcount()));
  line = line.substr(0, line.find('\n'));
  if (line.starts_with("\177ELF") || line.find('\0') != std::string::npos) return std::nullopt;
  return line;
}

// Removes env's options and assignments from the front of `words`. Returns false at one that
// changes the command in a way that is not followed here.
bool skip_env_options(command_line& words, bool& drops_preload) {
  while (!words.empty()) {
    const std::string word = words.front();
    if (!word.starts_with('-') && word.find('=') == std::string::npos) return true;
    words.erase(words.begin());
    if (word == "-u" && !words.empty()) {
      drops_preload |= words.front() == "LD_PRELOAD";
      words.erase(words.begin());
    } else if (word == "-i" || word == "-" || word == "--ignore-environment" ||
               word == "--unset=LD_PRELOAD") {
      drops_preload = true;
    } else if (word.starts_with("PATH=") || (word[0] == '-' && word != "-S" && word != "--")) {
      return false;
    }
  }
  return false;
}

}  // namespace

std::string find_program(const std::string& name) {
  std::string path = search_path(name);
  if (path.empty()) throw failure(exit_status::not_found, name + ": command not found");
  if (const int error = execute_error(path); error != 0) {
    throw failure(error == ENOENT ? exit_status::not_found : exit_status::cannot_run,
                  path + ": " + std::generic_category().message(error));
  }
  return path;
}

bool is_text_file(const std::string& path) { return first_line_of_text(path).has_value(); }

program_chain follow_program(std::string path, command_line arguments) {
  program_chain chain;
  while (!path.empty() && chain.files.size() < longest_chain) {
    chain.files.push_back(path);
    if (execute_error(path) != 0) break;  // Opening a pipe or a device could block.
    if (const auto line = first_line_of_text(path)) {
      command_line words;
      if (line->starts_with("#!")) words = words_of(line->substr(2), " \t");
      if (words.empty()) words.emplace_back(default_shell);
      path = words.front();
      arguments.assign(words.begin() + 1, words.end());
    } else if (file_name(path) == "env" && skip_env_options(arguments, chain.env_drops_preload) &&
               !chain.env_drops_preload) {
      path = search_path(arguments.front());
      arguments.erase(arguments.begin());
    } else {
      break;
    }
  }
  return chain;
}

}  // namespace spinpark::cli
