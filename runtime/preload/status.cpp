#include "status.hpp"

#include <pthread.h>
#include <algorithm>

#include <spinpark/detail/statistics.hpp>

#include "settings.hpp"
#include "status_format.hpp"

extern "C" {
[[gnu::used]] constinit spinpark::status::record spinpark_status_record{
    {SPINPARK_VERSION}, {}, {}, 0, 0, 0, 0};
}

#define SPINPARK_QUOTED(text) #text
#define SPINPARK_TEXT_OF(macro) SPINPARK_QUOTED(macro)

// A note is mapped with the library and survives stripping, and it exports no symbol.
asm(".pushsection .note.spinpark, \"a\", %note\n"
    ".balign 4\n"
    ".long 2f - 1f, 4, " SPINPARK_TEXT_OF(SPINPARK_STATUS_LAYOUT) "\n"
    "1: .asciz \"" SPINPARK_STATUS_NOTE "\"\n"
    "2: .balign 4\n"
    ".long spinpark_status_record - .\n"
    ".popsection");

namespace spinpark::detail {
namespace {

static_assert(status::count_names.size() == static_cast<std::size_t>(event::kinds));
static_assert(status::counts_in_a_row == thread_counts::kinds);
static_assert(sizeof(status::row) == sizeof(thread_counts::row));
static_assert(sizeof(status::totals) == sizeof(statistics::counts));

// Writes only what is not zero, so that the child copies no page for nothing.
void forget_parent_counts() noexcept {
  const auto clear = [](auto& counts) {
    for (std::atomic<std::uint64_t>& each : counts) {
      if (each.load(std::memory_order_relaxed) != 0) each.store(0, std::memory_order_relaxed);
    }
  };
  clear(process_statistics.counts);
  if (!thread_counts::are_used.load(std::memory_order_relaxed)) return;
  for (thread_counts::row& row : thread_counts::rows) clear(row.counts);
}

}  // namespace

void publish_status() noexcept {
  status::record& record = spinpark_status_record;
  record.rows_address = reinterpret_cast<std::uintptr_t>(thread_counts::rows.data());
  record.row_count = thread_counts::rows.size();
  record.totals_address = reinterpret_cast<std::uintptr_t>(process_statistics.counts.data());
  record.counts_forwarded = process_statistics.enabled.load(std::memory_order_relaxed) ? 1 : 0;
  record.reason = settings.reason;
  std::atomic_signal_fence(std::memory_order_seq_cst);  // A reader waits for the policy.
  std::ranges::copy(policy_in_force(), record.policy.begin());
  // Otherwise nothing here takes locks, and registering would set off the rest of start-up.
  if (settings.libc.load() != libc_verdict::unchecked) {
    pthread_atfork(nullptr, nullptr, forget_parent_counts);
  }
}

}  // namespace spinpark::detail
