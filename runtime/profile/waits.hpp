// Measuring waits, and adding them to the profile.
//
// A wait's records are found while it waits, and it is added to them after the lock is released.
// A wait that sleeps or is long is always measured; shorter ones are sampled when they come fast.
#pragma once

#include <spinpark/detail/tracing/recording.hpp>

namespace spinpark::detail::profile {

void begin_wait(wait_note& note) noexcept;
// One in glibc, which sleeps at once. `is_external` is as the wait_flag.
void begin_forwarded_wait(wait_note& note, bool is_external) noexcept;
void will_park(wait_note& note) noexcept;
void will_yield() noexcept;
void end_wait(wait_note& note, bool succeeded, nanoseconds latest) noexcept;

// Adds the wait that this thread has put off, if any.
void enter_deferred_wait() noexcept;

}  // namespace spinpark::detail::profile
