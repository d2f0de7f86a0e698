#include "symbolizer.hpp"

#include <elfutils/libdwfl.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>
#include <cinttypes>
#include <cstdlib>
#include <optional>

#include "cli/printable.hpp"
#include "cli/text.hpp"
#include "debug_info.hpp"
#include "demangle.hpp"

namespace spinpark::profiler {

using cli::printable;

class symbolizer::module_file {
 public:
  module_file(const module_identity& module, const std::vector<std::string>& debug_folders)
      : path_(module.path), search_path_(":.debug:" + cli::joined(debug_folders, ":")) {
    problem_ = open_file(module.path, module.build_id);
    // A debug file that was kept from the recorded build still has all the names.
    for (const std::string& folder : debug_folders) {
      const std::string& id = module.build_id;
      if (problem_.empty() || id.size() < 4) break;
      const std::string kept = folder + "/.build-id/" + id.substr(0, 2) + '/' + id.substr(2);
      if (open_file(kept + ".debug", id).empty()) problem_.clear();
    }
    if (problem_.empty()) read_symbols();
  }

  // Empty if the file is in use.
  [[nodiscard]] const std::string& problem() const { return problem_; }

  const std::vector<frame>& frames_at(std::uint64_t offset) {
    std::vector<frame>& frames = known_[offset];
    if (!frames.empty()) return frames;
    const std::uint64_t call = offset - 1;  // The return address may belong to the next line.
    auto places = debug_ ? debug_->frames_at(call - dwarf_bias_) : std::vector<source_place>(1);
    const auto* function = functions_.find(call);
    if (function != nullptr && places.back().function.empty()) {
      places.back().function = demangled_symbol(function->value);
    }
    for (const source_place& place : places) frames.emplace_back(place, path_, offset);
    return frames;
  }

  [[nodiscard]] std::string variable_at(std::uint64_t offset) const {
    const auto* variable = variables_.find(offset);
    if (variable == nullptr) return {};
    std::string name = printable(demangled_symbol(variable->value));
    if (offset == variable->start) return name;
    return name + cli::formatted("+0x%" PRIx64, offset - variable->start);
  }

 private:
  static std::string demangled_symbol(std::string_view symbol) {
    std::string name = demangled(std::string(symbol.substr(0, symbol.find('@'))).c_str());
    // A variable of one of our types has the release's ABI tag.
    for (std::size_t at = 0; (at = name.find("[abi:", at)) != std::string::npos;) {
      name.erase(at, std::min(name.find(']', at), name.size()) - at + 1);
    }
    return name;
  }

  // Returns why the file is of no use, or nothing.
  std::string open_file(const std::string& path, const std::string& build_id) {
    // The path comes from the profile, and opening a pipe or a device could block.
    struct stat file {};
    if (stat(path.c_str(), &file) != 0 || !S_ISREG(file.st_mode)) return "no longer exists";
    session_.reset(dwfl_begin(&callbacks_));
    module_ = dwfl_report_elf(session_.get(), path.c_str(), path.c_str(), -1, 0, true);
    if (module_ == nullptr) return "cannot be read as ELF";
    dwfl_report_end(session_.get(), nullptr, nullptr);

    const unsigned char* bits = nullptr;
    GElf_Addr address = 0;
    std::string found;
    const int size = dwfl_module_build_id(module_, &bits, &address);
    for (int at = 0; at < size; ++at) found += cli::formatted("%02x", bits[at]);
    // A profile may hold only the start of a long id.
    if (found.starts_with(build_id) && found.empty() == build_id.empty()) return {};
    return "has changed since it was profiled (its build id no longer matches)";
  }

  void read_symbols() {
    const int count = dwfl_module_getsymtab(module_);
    for (int index = 0; index < count; ++index) {
      GElf_Sym symbol{};
      GElf_Addr address = 0;
      GElf_Word section = 0;
      const char* name =
          dwfl_module_getsym_info(module_, index, &symbol, &address, &section, nullptr, nullptr);
      if (name == nullptr || section == SHN_UNDEF) continue;
      const int type = GELF_ST_TYPE(symbol.st_info);
      if (type == STT_FUNC) functions_.add(address, address + symbol.st_size, name);
      if (type == STT_OBJECT) variables_.add(address, address + symbol.st_size, name);
    }
    functions_.sort();
    variables_.sort();
    // Reports skip the C library's frames, and unpacking its DWARF would be most of their time.
    if (cli::file_name(path_).starts_with("libc.so")) return;
    if (Dwarf* dwarf = dwfl_module_getdwarf(module_, &dwarf_bias_)) debug_.emplace(dwarf);
  }

  std::string path_;
  std::string search_path_;
  char* search_path_pointer_ = search_path_.data();
  Dwfl_Callbacks callbacks_{nullptr, dwfl_standard_find_debuginfo, dwfl_offline_section_address,
                            &search_path_pointer_};
  std::unique_ptr<Dwfl, void (*)(Dwfl*)> session_{nullptr, dwfl_end};
  Dwfl_Module* module_ = nullptr;
  std::string problem_;
  range_table<const char*> functions_;
  range_table<const char*> variables_;
  std::optional<debug_info> debug_;
  Dwarf_Addr dwarf_bias_ = 0;
  std::map<std::uint64_t, std::vector<frame>> known_;
};

symbolizer::symbolizer(const std::string& debug_folder) : debug_folders_{"/usr/lib/debug"} {
  if (!debug_folder.empty()) debug_folders_.insert(debug_folders_.begin(), debug_folder);
  // Without this, libdw would send the build ids of the user's programs to a server.
  unsetenv("DEBUGINFOD_URLS");  // NOLINT(concurrency-mt-unsafe): there is one thread.
}

symbolizer::~symbolizer() = default;

const std::vector<frame>& symbolizer::frames_at(const module_identity& module,
                                                std::uint64_t offset) {
  return file_of(module).frames_at(offset);
}

std::string symbolizer::variable_at(const module_identity& module, std::uint64_t offset) {
  return file_of(module).variable_at(offset);
}

symbolizer::module_file& symbolizer::file_of(const module_identity& module) {
  std::unique_ptr<module_file>& file = files_[module];
  if (file) return *file;
  file = std::make_unique<module_file>(module, debug_folders_);
  // The kernel's own module has a name but no file.
  if (!file->problem().empty() && module.path.find('/') != std::string::npos) {
    warnings_.push_back(printable(module.path) + ' ' + file->problem() +
                        ", so its addresses are shown as offsets");
  }
  return *file;
}

}  // namespace spinpark::profiler
