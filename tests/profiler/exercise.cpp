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

  // Small values and copies of other words make ids, kinds and addresses that pass for real ones.
  [[nodiscard]] spinpark::cli::descriptor damaged(std::span<const edit> edits) const {
    const auto place = [&](std::uint32_t number) { return places[number % places.size()]; };
    words changed = content;
    for (const edit& each : edits) {
      std::uint32_t& word = changed[place(each.place)];
      word = std::array{each.value, each.value % 32, word + each.value % 5 - 2,
                        changed[place(each.value)]}[each.place >> 30];
    }
    if (pwrite(file.get(), changed.data(), changed.size() * 4, 0) < 0) std::abort();
    return spinpark::cli::descriptor(dup(file.get()));
  }

  words content;
  std::vector<std::size_t> places;
  spinpark::cli::descriptor file{memfd_create("profile", MFD_CLOEXEC)};  // New pages are slow.
};

void require_text(const std::string& output) {
  const char* controls =
      "\1\2\3\4\5\6\7\10\11\13\14\15\16\17\20\21\22\23\24\25\26\27\30\31\32\33\34\35\36\37";
  if (std::strcspn(output.c_str(), controls) != output.size()) std::abort();
}

// Loading the C library's symbols takes far longer than a report.
profiler::symbolizer& shared_symbolizer() {
  static std::unique_ptr<profiler::symbolizer> names;
  static unsigned uses = 0;
  if (uses++ % 5000 == 0) names = std::make_unique<profiler::symbolizer>();
  return *names;
}

}  // namespace

bool read_damaged_profile(std::span<const edit> edits) {
  static const original first(SOURCE_FOLDER "/version1.gz");
  static const original second(SOURCE_FOLDER "/version2.gz");
  const original& saved = edits.size() % 4 == 0 ? first : second;
  spinpark::cli::descriptor file = saved.damaged(edits);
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
