// spinpark report: a saved or growing profile, in one of the formats.
#include <unistd.h>
#include <cstdio>

#include "cli/failure.hpp"
#include "cli/text.hpp"
#include "commands.hpp"
#include "writers.hpp"

namespace spinpark::profiler {
namespace {

struct writer {
  const char* name;
  std::string (*write)(const report&);
};

constexpr std::array<writer, 5> writers{{{"text", to_text},
                                         {"json", to_json},
                                         {"folded", to_folded},
                                         {"pprof", to_pprof},
                                         {"html", to_html}}};

}  // namespace

std::vector<std::string> report_formats() {
  std::vector<std::string> names(writers.size());
  std::ranges::transform(writers, names.begin(), &writer::name);
  return names;
}

int print_report(const std::string& path, const std::string& format_name,
                 const std::string& debug_folder) {
  if (format_name == "pprof" && isatty(STDOUT_FILENO) != 0) {
    throw cli::failure(cli::exit_status::usage, "pprof is a binary format; redirect it to a file");
  }
  const profile_file file(path);
  symbolizer names(debug_folder.empty() ? "" : cli::real_path(debug_folder));
  const report profile = make_report(file, names);
  // Text and the page show their warnings to the reader themselves.
  if (format_name != "text" && format_name != "html") {
    for (const std::string& warning : profile.warnings) cli::warn(warning);
  }
  for (const writer& each : writers) {
    if (each.name != format_name) continue;
    const std::string output = each.write(profile);
    std::fwrite(output.data(), 1, output.size(), stdout);
  }
  return 0;
}

}  // namespace spinpark::profiler
