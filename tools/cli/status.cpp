#include "status.hpp"

#include <elf.h>
#include <sys/statvfs.h>
#include <algorithm>
#include <cstring>

#include "elf_file.hpp"
#include "failure.hpp"
#include "preload.hpp"
#include "preload/status_format.hpp"
#include "printable.hpp"
#include "running_process.hpp"
#include "text.hpp"

namespace spinpark::cli {
namespace {

void print_field(const char* name, const std::string& value) {
  std::printf("%-12s %s\n", name, printable(value).c_str());
}

template <std::size_t Size>
std::string text_in(const std::array<char, Size>& field) {
  return {field.data(), strnlen(field.data(), Size)};
}

// ---- Finding the preload

struct status_note {
  std::uint32_t layout = 0;
  std::uint64_t record_address = 0;
};

std::optional<status_note> find_note_in(running_process& process, std::uint64_t start,
                                        const Elf64_Phdr& segment) {
  constexpr std::uint64_t most_bytes = 4096;
  const std::uint64_t step = segment.p_align == 8 ? 8 : 4;
  const auto padded = [&](std::uint64_t size) { return (size + step - 1) / step * step; };
  Elf64_Nhdr note{};
  for (std::uint64_t at = 0;
       at < std::min(segment.p_memsz, most_bytes) && process.read(start + at, note);) {
    const std::uint64_t content = at + padded(sizeof note + note.n_namesz);
    std::array<char, sizeof SPINPARK_STATUS_NOTE> name{};
    std::int32_t distance = 0;
    if (note.n_namesz == name.size() && process.read(start + at + sizeof note, name) &&
        text_in(name) == SPINPARK_STATUS_NOTE && process.read(start + content, distance)) {
      return status_note{note.n_type, start + content + static_cast<std::uint64_t>(distance)};
    }
    at = content + padded(note.n_descsz);
  }
  return std::nullopt;
}

// From memory, since the file may have been replaced or be in another container.
std::optional<status_note> find_note(running_process& process, const mapped_object& object) {
  Elf64_Ehdr header{};
  if (!process.read(object.start, header) || std::memcmp(header.e_ident, ELFMAG, SELFMAG) != 0 ||
      header.e_ident[EI_CLASS] != ELFCLASS64 || header.e_type != ET_DYN) {
    return std::nullopt;
  }
  std::vector<Elf64_Phdr> segments(header.e_phnum);
  if (!process.read(object.start + header.e_phoff, segments.data(),
                    segments.size() * sizeof(Elf64_Phdr))) {
    return std::nullopt;
  }
  for (const Elf64_Phdr& segment : segments) {
    if (segment.p_type != PT_NOTE) continue;
    if (auto note = find_note_in(process, object.start + segment.p_vaddr, segment)) return note;
  }
  return std::nullopt;
}

bool has_our_name(const std::string& path) {
  constexpr std::string_view deleted = " (deleted)";
  return is_preload_library(
      path.substr(0, path.ends_with(deleted) ? path.rfind(deleted) : path.npos));
}

// ---- A process that has it

status::totals read_counts(running_process& process, const status::record& record) {
  constexpr std::uint32_t most_rows = 1 << 16;
  std::vector<status::row> rows(std::min(record.row_count, most_rows));
  status::totals totals{};
  if (!process.read(record.totals_address, totals) ||
      !process.read(record.rows_address, rows.data(), rows.size() * sizeof(status::row))) {
    throw failure(exit_status::own_failure, "cannot read the counts of " + process.title());
  }
  for (const status::row& row : rows) {
    for (std::size_t kind = 0; kind < status::counts_in_a_row; ++kind) totals[kind] += row[kind];
  }
  return totals;
}

int print_record(running_process& process, const status_note& note) {
  status::record record{};
  if (!process.read(note.record_address, record.release)) {
    throw failure(exit_status::own_failure, "cannot read the status of " + process.title());
  }
  print_field("release", text_in(record.release));
  if (note.layout != SPINPARK_STATUS_LAYOUT) {
    throw failure(exit_status::own_failure,
                  process.title() +
                      " has another release of the preload; use that release's "
                      "command for its policy and counts");
  }
  if (!process.read(note.record_address, record) || text_in(record.policy).empty()) {
    throw failure(exit_status::own_failure, process.title() + " is still starting");
  }
  const std::string reason = text_in(record.reason);
  print_field("policy", text_in(record.policy) +
                            (reason.empty() ? "" : " (stepped aside because of " + reason + ')'));
  if (!reason.empty()) return static_cast<int>(exit_status::failed);
  const status::totals totals = read_counts(process, record);
  const std::size_t known = totals.size() - (record.counts_forwarded != 0 ? 0 : 1);
  for (std::size_t kind = 0; kind < known; ++kind) {
    print_field(status::count_names.at(kind), std::to_string(totals[kind]));
  }
  return 0;
}

// ---- A process that lacks it

// Through its root, a path meets the mounts that the process sees.
std::string obstacle_at(const running_process& process, const std::string& library) {
  if (!library.starts_with('/') || library.find('$') != std::string::npos) return "";
  struct statvfs mount {};
  if (statvfs(process.path_of("root" + library).c_str(), &mount) != 0) {
    return errno == ENOENT ? library + " does not exist for this process" : "";
  }
  if ((mount.f_flag & ST_NOEXEC) == 0) return "";
  return library + " is on a noexec mount for this process; under systemd, add it to ExecPaths=";
}

std::string why_absent(const running_process& process) {
  const std::optional<elf_file> program = read_elf_file(process.path_of("exe"));
  if (program && program->architecture.word_size != ELFCLASS64) return "it is a 32-bit program";
  if (program && program->loader.empty() && !program->soname.starts_with("ld-")) {
    return "it is statically linked";
  }
  if (program && file_name(program->loader).starts_with("ld-musl")) return "it uses musl";
  if (process.auxiliary_value(AT_SECURE).value_or(0) != 0) {
    return "it gained privileges when it started, so the loader ignores paths in LD_PRELOAD";
  }
  for (const std::string& entry : words_of(process.initial_variable("LD_PRELOAD"), " :")) {
    if (!is_preload_library(entry)) continue;
    const std::string obstacle = obstacle_at(process, entry);
    return "LD_PRELOAD names it, but the loader skipped it: " +
           (obstacle.empty() ? "see the start of the process's stderr" : obstacle);
  }
  // Redis, PostgreSQL and nginx write their titles over the environment.
  std::string cause = "LD_PRELOAD does not name it, or the process has overwritten its environment";
  try {
    const std::string obstacle = obstacle_at(process, find_preload_library(plain_library));
    if (!obstacle.empty()) cause += ". Also, " + obstacle;
  } catch (const failure&) {  // NOLINT(bugprone-empty-catch): it was only for a hint.
  }
  return cause;
}

}  // namespace

int print_status(pid_t id) {
  running_process process(id);
  std::vector<mapped_object> objects = process.objects();
  // The name alone answers the first question, for a caller who may not read memory.
  std::stable_partition(objects.begin(), objects.end(),
                        [](const mapped_object& object) { return has_our_name(object.path); });
  std::printf("%s\n", process.title().c_str());
  for (const mapped_object& object : objects) {
    const bool is_named = has_our_name(object.path);
    if (is_named) print_field("preload", object.path);
    std::fflush(stdout);
    const std::optional<status_note> note = find_note(process, object);
    if (note && !is_named) print_field("preload", object.path);
    if (note) return print_record(process, *note);
    if (is_named) {
      throw failure(exit_status::own_failure,
                    process.title() +
                        " has an earlier release of the preload, which does not "
                        "show its policy or counts; restart it on this one");
    }
  }
  print_field("preload", "not loaded: " + why_absent(process));
  return static_cast<int>(exit_status::failed);
}

}  // namespace spinpark::cli
