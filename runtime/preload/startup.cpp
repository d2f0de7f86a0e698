// Start-up, in two steps. The first decides whether and how we run, and makes no system call. It
// is taken at the first call of any of our functions, which may come long before our constructor.
// The constructor takes the second, which asks the kernel for what spinning needs.
#include <algorithm>
#include <string_view>

#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/process.hpp>
#include <spinpark/detail/statistics.hpp>

#include "census.hpp"
#include "environment.hpp"
#include "fork_generation.hpp"
#include "libc_check.hpp"
#include "loaded_symbols.hpp"
#include "redirection.hpp"
#include "settings.hpp"
#include "statistics_lines.hpp"
#include "status.hpp"

namespace spinpark::detail {
namespace {

// libc describes a thread's fields for debuggers as {bits, count, offset}. Zero if it does not.
std::ptrdiff_t find_thread_field(const char* description) noexcept {
  const auto* field = static_cast<const std::uint32_t*>(find_in_libc(description));
  if (field == nullptr || field[0] != 32) return 0;
  return static_cast<std::ptrdiff_t>(thread_handle() + field[2] - thread_pointer());
}

void learn_from_libc() noexcept {
  if (void* own_clock = find_in_libc("clock_gettime")) {
    clock_reader.store(reinterpret_cast<int (*)(clockid_t, timespec*)>(own_clock));
  }
  // The check of a mutex's fields compares this with the owner that glibc records.
  settings.thread_id_offset.store(find_thread_field("_thread_db_pthread_tid"));
  settings.cancellation_offset.store(find_thread_field("_thread_db_pthread_cancelhandling"));
}

// Empty if there is none. A rival comes first, since it would see the check's calls.
std::string_view find_reason_to_step_aside(bool is_parking) noexcept {
  if (const std::string_view rival = rival_for_lock_calls(); !rival.empty()) return rival;
  if (!value_of(census::variable).empty()) return "spinpark-compare";
  const bool needs_gettid = settings.thread_id_offset.load() == 0;
  if ((needs_gettid && is_parking) || !libc_is_as_assumed()) {
    settings.thread_id_offset.store(0);
    return "unknown-libc";
  }
  return can_redirect_libc() ? "" : "unknown-loader";
}

void step_aside(std::string_view reason) noexcept {
  settings.policy = "glibc";
  const std::size_t length = std::min(reason.size(), settings.reason.size() - 1);
  std::replace_copy_if(
      reason.begin(), reason.begin() + length, settings.reason.begin(),
      [](char letter) { return letter <= ' ' || letter > '~'; }, '?');
}

const pid_t* own_id_in_libc() noexcept {
  return reinterpret_cast<const pid_t*>(
      thread_pointer() + static_cast<std::uintptr_t>(settings.thread_id_offset.load()));
}

void follow_forks() noexcept {
  watch_for_orphans();
  if (settings.thread_id_offset.load() == 0) return;
  if (is_single_threaded()) process_generation.watch_main_thread(own_id_in_libc());
  pthread_atfork(nullptr, nullptr, [] { process_generation.enter_child(own_id_in_libc()); });
}

void decide() noexcept {
  const std::string_view policy = read_choice("SPINPARK_POLICY", {"adaptive", "fair", "park"});
  settings.policy = policy;
  if (policy == "park") confine();
  if (policy == "fair") settings.order.store(fairness::fifo);

  learn_from_libc();
  const std::string_view reason = find_reason_to_step_aside(policy == "park");
  if (!reason.empty()) {
    step_aside(reason);
    settings.libc.store(libc_verdict::differs);
    return;
  }
  follow_forks();
  settings.libc.store(libc_verdict::matches);
  if (policy != "fair") settings.fast_path_offset.store(settings.thread_id_offset.load());
}

std::size_t size_of_a_crowd() noexcept {
  constexpr std::size_t longest_chain = 32;
  const int hash_chains = std::max(4 * allowed_cpus.load(), 16);  // As Linux sizes the table.
  return longest_chain * static_cast<std::size_t>(hash_chains);
}

[[gnu::constructor]] void start() noexcept {
  // Many short-lived commands have no use for us. Should libc load a module that has, its first
  // call takes the first step, and its locks do not spin.
  const bool is_needed = has_any_setting() || may_be_called();
  if (is_needed && libc_matches() && !is_confined.load()) {
    count_cpus();
    nodes_in_a_crowd.store(size_of_a_crowd());
    process_generation.use_wiped_page();
  }

  if (census::join(value_of(census::variable))) process_statistics.enabled.store(true);
  start_statistics_lines();
  settings.will_never_count_forwarded.store(!process_statistics.enabled.load());
  publish_status();
}

}  // namespace

void confine() noexcept {
  recorded_priority_offset.store(find_thread_field("_thread_db_pthread_schedparam_sched_priority"));
  is_confined.store(true);
}

bool check_libc() noexcept {
  if (settings.libc.load() == libc_verdict::unchecked) {
    own_map();  // Takes the loader's lock, which a thread that waits for us may hold.
    std::uintptr_t first = 0;
    if (settings.decider.compare_exchange_strong(first, thread_pointer())) decide();
    // A call from within the decision cannot wait for it, and assumes a match.
    if (first == thread_pointer()) return true;
    while (settings.libc.load() == libc_verdict::unchecked) futex_nap(20 * microsecond);
  }
  return libc_has_matched();
}

}  // namespace spinpark::detail
