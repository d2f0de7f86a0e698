// Zeroed variables lie in the order in which the linker meets them, and the first share a page with
// the initialized ones. This file is linked first and names the small ones that every process
// touches, which would otherwise lie between large tables and cost a page fault each.
#include <array>

#include <spinpark/detail/priority.hpp>
#include <spinpark/detail/process.hpp>
#include <spinpark/detail/statistics.hpp>

#include "census.hpp"

namespace spinpark::detail {
namespace {

[[gnu::used]] auto variables_of_every_process() noexcept {
  return std::to_array<const void*>({&is_confined, &spinning_allowed, &recorded_priority_offset,
                                     &process_statistics, &thread_counts::are_used,
                                     &census::joined});
}

}  // namespace
}  // namespace spinpark::detail
