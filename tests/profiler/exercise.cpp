#include "exercise.hpp"

#include <sys/mman.h>
#include <zlib.h>
#include <algorithm>
#include <cstdlib>
#include <cstring>
#include <memory>

#include "cli/failure.hpp"
#include "profiler/writers.hpp"

namespace test {
namespace {

namespace profiler = spinpark::profiler;
using words = std::vector<std::uint32_t>;

// Most of a profile is zeros that no edit to one word would bring into use.
struct original {
  explicit original(const char* path) : content(1 << 20) {
    gzFile saved = gzopen(path, "rb");
    const int size = gzread(saved, content.data(), static_cast<unsigned>(content.size() * 4));
    gzclose(saved);
    if (size <= 0) std::abort();
    content.resize(static_cast<std::size_t>(size) / 4);
    for (std::size_t at = 0; at < content.size(); ++at) {
      const std::size_t first = at - std::min<std::size_t>(at, 3);
      const auto near =
          std::span(content).subspan(first, std::min<std::size_t>(7, content.size() - first));
      if (std::ranges::any_of(near, [](std::uint32_t word) { return word != 0; }))
        places.push_back(at);
    }
  }

  words content;
  std::vector<std::size_t> places;
};

void require_text(const std::string& output) {
  const auto is_control = [](unsigned char next) { return next < ' ' && next != '\n'; };
  if (std::ranges::any_of(output, is_control)) std::abort();
}

// Loading the C library's symbols takes far longer than a report.
profiler::symbolizer& shared_symbolizer() {
  static std::unique_ptr<profiler::symbolizer> names;
  static unsigned uses = 0;
  if (uses++ % 500 == 0) names = std::make_unique<profiler::symbolizer>();
  return *names;
}

}  // namespace

bool read_damaged_profile(std::span<const edit> edits) {
  static const original first(SOURCE_FOLDER "/version1.gz");
  static const original second(SOURCE_FOLDER "/version2.gz");
  const original& saved = edits.size() % 4 == 0 ? first : second;
  words content = saved.content;
  for (const edit& each : edits)
    content[saved.places[each.place % saved.places.size()]] = each.value;
  spinpark::cli::descriptor file(memfd_create("profile", MFD_CLOEXEC));
  if (write(file.get(), content.data(), content.size() * 4) < 0) std::abort();
  try {
    const profiler::report profile =
        make_report(profiler::profile_file("damaged", std::move(file)), shared_symbolizer());
    // The page takes most of the time, so each input gets some of the formats.
    const std::size_t choice = edits.size() % 7;
    if (choice == 0) require_text(to_html(profile));
    if (choice == 1) {
      const profiler::comparison changes = compare_reports(profile, profile);
      require_text(to_text(changes) + to_json(changes) + to_folded(profile));
    }
    if (choice == 2) return !to_pprof(profile).empty();
    require_text(choice % 2 == 0 ? to_text(profile) : to_text_with_instances(profile));
    return true;
  } catch (const spinpark::cli::failure&) {
    return false;
  }
}

}  // namespace test

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* bytes, std::size_t size) {
  std::vector<test::edit> edits(size / sizeof(test::edit));
  if (!edits.empty()) std::memcpy(edits.data(), bytes, edits.size() * sizeof(test::edit));
  test::read_damaged_profile(edits);
  return 0;
}
