// The preload's constructor: reads the environment, and learns what it needs from libc.
#include <unistd.h>
#include <algorithm>
#include <initializer_list>
#include <string_view>

#include <spinpark/detail/process.hpp>

#include "exit_report.hpp"
#include "fork_generation.hpp"
#include "libc_check.hpp"
#include "loaded_symbols.hpp"
#include "message.hpp"
#include "settings.hpp"

namespace spinpark::detail {
namespace {

std::string_view trimmed(std::string_view text) noexcept {
  constexpr std::string_view blanks = " \t\r\n";
  text.remove_prefix(std::min(text.find_first_not_of(blanks), text.size()));
  text.remove_suffix(text.size() - (text.find_last_not_of(blanks) + 1));
  return text;
}

// Not tolower(), which follows the program's locale.
bool equals_in_any_case(std::string_view text, std::string_view lower) noexcept {
  return std::equal(text.begin(), text.end(), lower.begin(), lower.end(),
                    [](char given, char wanted) {
                      return (given >= 'A' && given <= 'Z' ? given - 'A' + 'a' : given) == wanted;
                    });
}

// Not getenv(): a program may have its own, which is not ready before its constructors have run.
std::string_view value_of(std::string_view variable) noexcept {
  for (char** entry = environ; entry != nullptr && *entry != nullptr; ++entry) {
    std::string_view text = *entry;
    if (take_field(text, '=') == variable) return text;
  }
  return "";
}

// The choice that the variable names. The first is the default.
std::string_view read_choice(const char* variable,
                             std::initializer_list<std::string_view> choices) noexcept {
  std::string_view value = trimmed(value_of(variable));
  if (value.empty()) return *choices.begin();
  for (const std::string_view choice : choices) {
    if (equals_in_any_case(value, choice)) return choice;
  }
  constexpr std::size_t longest_quote = 80;
  value.remove_suffix(value.size() - std::min(value.size(), longest_quote));
  message line;
  line << variable << "=\"" << value << "\" is not one of";
  for (const std::string_view choice : choices) line << " " << choice;
  (line << "; using " << *choices.begin()).write();
  return *choices.begin();
}

// libc describes a thread's fields for debuggers as {bits, count, offset}. Zero if it does not.
std::ptrdiff_t find_thread_field(const char* description) noexcept {
  const auto* field = static_cast<const std::uint32_t*>(find_in_libc(description));
  if (field == nullptr || field[0] != 32) return 0;
  return static_cast<std::ptrdiff_t>(thread_handle() + field[2] - thread_pointer());
}

// Trusted only if it gives our id.
std::ptrdiff_t find_thread_id_offset() noexcept {
  const std::ptrdiff_t offset = find_thread_field("_thread_db_pthread_tid");
  return offset != 0 && thread_id_at(offset) == system_call(SYS_gettid) ? offset : 0;
}

std::size_t size_of_a_crowd() noexcept {
  constexpr std::size_t longest_chain = 32;
  const int hash_chains = std::max(4 * usable_cpus.load(), 16);  // As Linux sizes the table.
  return longest_chain * static_cast<std::size_t>(hash_chains);
}

bool start() noexcept {
  if (void* own_clock = find_in_libc("clock_gettime")) {
    clock_reader.store(reinterpret_cast<int (*)(clockid_t, timespec*)>(own_clock));
  }
  const bool replaces_locks = check_libc();
  process_generation.start();
  nodes_in_a_crowd.store(size_of_a_crowd());
  const std::ptrdiff_t offset = find_thread_id_offset();
  settings.thread_id_offset.store(offset);
  if (offset != 0) {
    settings.cancellation_offset.store(find_thread_field("_thread_db_pthread_cancelhandling"));
  }

  const std::string_view policy = read_choice("SPINPARK_POLICY", {"adaptive", "fair", "park"});
  settings.policy = replaces_locks ? policy : "glibc";
  if (!replaces_locks) std::ranges::copy(std::string_view("unknown-libc"), settings.reason.begin());
  if (policy == "park") {
    spinning_allowed.store(false);
    is_confined.store(true);
  }
  if (policy == "fair") {
    settings.order.store(fairness::fifo);
  } else if (replaces_locks) {
    settings.fast_path_offset.store(offset);
  }

  const std::string_view stats =
      read_choice("SPINPARK_STATS", {"0", "1", "no", "yes", "off", "on", "false", "true"});
  if (stats == "1" || stats == "yes" || stats == "on" || stats == "true") {
    report_statistics_at_exit(policy_in_force());
  }
  return true;
}

// A variable, not a constructor function, so that it runs after process.hpp's own set-up.
[[gnu::used]] const bool has_started = start();

}  // namespace
}  // namespace spinpark::detail
