// A profile file for a guest to record into, read in place.
#pragma once

#include <doctest/doctest.h>

#include <ctime>
#include <map>
#include <span>
#include <sstream>
#include <string>
#include <vector>

#include "profile/format.hpp"
#include "support/process.hpp"
#include "support/threads.hpp"

namespace test {

using namespace spinpark::detail::profile;

inline constexpr std::uint64_t millisecond = 1'000'000;

inline std::uint64_t monotonic_time() {
  return static_cast<std::uint64_t>(std::chrono::steady_clock::now().time_since_epoch().count());
}

class recording {
 public:
  explicit recording(const table_sizes& capacity = default_capacities) {
    const int descriptor = mkstemp(path_.data());
    const header fresh = initial_header(monotonic_time(), 0, capacity);
    size_ = fresh.file_size;
    REQUIRE(write(descriptor, &fresh, sizeof fresh) == sizeof fresh);
    REQUIRE(ftruncate(descriptor, static_cast<off_t>(size_)) == 0);
    bytes_ = static_cast<char*>(mmap(nullptr, size_, PROT_READ, MAP_SHARED, descriptor, 0));
    close(descriptor);
    REQUIRE(bytes_ != MAP_FAILED);
  }

  // Runs the guest to a clean end.
  recording(const std::string& guest, const std::string& scenario) : recording() {
    play(guest, scenario);
  }
  recording(const recording&) = delete;
  recording& operator=(const recording&) = delete;
  ~recording() {
    munmap(bytes_, size_);
    unlink(path_.c_str());
  }

  [[nodiscard]] const std::string& path() const { return path_; }

  [[nodiscard]] command launch(const std::string& guest, const std::string& scenario) const {
    return {{guest, scenario}, {"LD_PRELOAD=" PROFILE_PATH, "SPINPARK_PROFILE=" + path_}};
  }

  void play(const std::string& guest, const std::string& scenario) const {
    const outcome result = run(launch(guest, scenario));
    CHECK(result.err == "");
    REQUIRE(result.status == 0);
  }

  [[nodiscard]] const header& head() const { return *reinterpret_cast<const header*>(bytes_); }

  template <class Record>
  [[nodiscard]] std::span<const Record> all(table which) const {
    return {reinterpret_cast<const Record*>(bytes_ + table_offset(head().capacity, which)),
            head().used[static_cast<std::size_t>(which)]};
  }

  template <class Record>
  [[nodiscard]] const Record& at(table which, record_id id) const {
    REQUIRE(id - 1 < all<Record>(which).size());
    return all<Record>(which)[id - 1];
  }

  [[nodiscard]] auto locks() const { return all<lock_record>(table::locks); }
  [[nodiscard]] auto threads() const { return all<thread_record>(table::threads); }

  [[nodiscard]] const lock_record& only_lock() const {
    REQUIRE(locks().size() == 1);
    return locks()[0];
  }

  [[nodiscard]] std::string name_of(const lock_record& lock) const {
    if (lock.name == 0) return "";
    return std::string(text_of(at<name_record>(table::names, lock.name).text));
  }

  [[nodiscard]] std::string module_path(place where) const {
    return std::string(text_of(at<module_record>(table::modules, module_of(where)).path));
  }

  // The symbol that covers `where`, or nothing.
  [[nodiscard]] std::string symbol_at(place where) const {
    if (module_of(where) == 0) return "";
    const auto& symbols = symbols_in(module_path(where));
    const auto after = symbols.upper_bound(address_of(where));
    if (after == symbols.begin()) return "";
    const auto& [start, found] = *std::prev(after);
    return address_of(where) - start < found.size ? found.name : "";
  }

  // A line for each frame.
  [[nodiscard]] std::string describe(const stack_record& stack) const {
    std::string text;
    for (const place frame : std::span(stack.frames.data(), stack.depth)) {
      text += symbol_at(frame - 1) + "\n";
    }
    return text;
  }

  [[nodiscard]] std::string describe(record_id stack) const {
    return stack != 0 ? describe(at<stack_record>(table::stacks, stack)) : "";
  }

  // The time charged to holders that took their lock under `function`.
  [[nodiscard]] std::uint64_t charged_to(const std::string& function) const {
    std::uint64_t time = 0;
    for (const holder_record& holder : all<holder_record>(table::holders)) {
      if (describe(holder.stack).find(function) != std::string::npos) time += holder.time;
    }
    return time;
  }

  [[nodiscard]] std::vector<const thread_record*> waiting_threads() const {
    std::vector<const thread_record*> found;
    for (const thread_record& thread : threads()) {
      if (thread.ready == 1 && thread.sequence % 2 != 0) found.push_back(&thread);
    }
    return found;
  }

 private:
  struct symbol {
    std::uint64_t size;
    std::string name;
  };

  static const std::map<std::uint64_t, symbol>& symbols_in(const std::string& path) {
    static std::map<std::string, std::map<std::uint64_t, symbol>> known;
    const auto [entry, is_new] = known.try_emplace(path);
    std::istringstream lines(is_new ? run({{NM_PATH, "-S", "--defined-only", path}}).out : "");
    for (std::string line; std::getline(lines, line);) {
      std::uint64_t start = 0;
      symbol found{};
      std::string type;
      if (std::istringstream(line) >> std::hex >> start >> found.size >> type >> found.name) {
        entry->second[start] = found;
      }
    }
    return entry->second;
  }

  std::string path_ = "/tmp/spinpark-profile-XXXXXX";
  std::size_t size_ = 0;
  char* bytes_ = nullptr;
};

// A guest that stays in its scene until this is destroyed, which kills it.
class frozen_guest : public process {
 public:
  frozen_guest(const recording& profile, const std::string& guest, const std::string& scenario)
      : process(profile.launch(guest, scenario)) {
    wait_until([&] { return out_so_far() == "ready\n"; });
  }
};

// Whether `text` has each of `parts`, in this order.
inline bool mentions(const std::string& text, std::initializer_list<const char*> parts) {
  std::size_t position = 0;
  for (const char* part : parts) position = text.find(part, position);
  if (position == std::string::npos) MESSAGE(text);
  return position != std::string::npos;
}

}  // namespace test
