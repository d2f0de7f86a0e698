// Which locks a thread held when it took another, for `spinpark profile --lock-order`. Each
// combination is written once, and the reader looks for cycles.
#pragma once

#include <spinpark/detail/tracing/recording.hpp>

namespace spinpark::detail::profile {

inline constinit bool records_orders = false;

// For the hold that has just been pushed, before the attempt. `mark` is as in a wait_subject. One
// that `may_fail`, a try or a timed wait, cannot hang, and only counts as held for what follows.
void note_order(const void* lock, const void* mark, bool may_fail, std::uintptr_t fiber,
                bool announces_new_life = false) noexcept;

}  // namespace spinpark::detail::profile
