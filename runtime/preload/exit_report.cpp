#include "exit_report.hpp"

#include <fcntl.h>
#include <pthread.h>
#include <array>

#include <spinpark/detail/statistics.hpp>

#include "message.hpp"
#include "settings.hpp"

extern "C" int __cxa_thread_atexit_impl(void (*destructor)(void*), void* object, void* library);
extern "C" [[gnu::visibility("hidden")]] void* __dso_handle;

namespace spinpark::detail {
namespace {

constexpr std::array event_names{"contended",  "spun",        "parked", "handoffs", "timeouts",
                                 "cond_waits", "cond_parked", "stalls", "forwarded"};
static_assert(event_names.size() == static_cast<std::size_t>(event::kinds));

constinit std::string_view policy_name;
long spare_stderr = -1;

// Some programs, coreutils among them, close stderr in an exit handler. The main thread's
// thread-local destructors run before those, so a copy made here exists only during exit.
void keep_stderr(void* /*object*/) {
  spare_stderr = system_call(SYS_fcntl, STDERR_FILENO, F_DUPFD_CLOEXEC, STDERR_FILENO + 1);
}

void forget_parent_counts() {
  for (auto& total : process_statistics.counts) total.store(0, std::memory_order_relaxed);
}

[[gnu::destructor]] void print_statistics() {
  if (policy_name.empty()) return;
  message line;
  line << "policy=" << policy_name;
  if (!reason_for_stepping_aside().empty()) line << " reason=" << reason_for_stepping_aside();
  for (std::size_t kind = 0; kind < event_names.size(); ++kind) {
    line << " " << event_names[kind] << "="
         << process_statistics.counts[kind].load(std::memory_order_relaxed);
  }
  if (!line.write() && spare_stderr >= 0) line.write(spare_stderr);
}

}  // namespace

void report_statistics_at_exit(std::string_view policy) noexcept {
  policy_name = policy;
  process_statistics.enabled.store(true, std::memory_order_relaxed);
  pthread_atfork(nullptr, nullptr, forget_parent_counts);
  __cxa_thread_atexit_impl(keep_stderr, nullptr, &__dso_handle);
}

}  // namespace spinpark::detail
