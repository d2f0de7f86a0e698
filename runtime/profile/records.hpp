// Making and adding to the records that both the recorder and its watcher write.
#pragma once

#include <span>

#include "profile_file.hpp"

namespace spinpark::detail::profile {

// These three return zero if the table is full.

inline record_id intern_stack(std::span<const place> frames, bool is_partial) noexcept {
  std::uint64_t hash = 0;
  for (const place frame : frames) hash = mix(hash, frame);
  return file.intern<stack_record>(
      hash,
      [&](const stack_record& known) {
        return known.depth == frames.size() &&
               std::equal(frames.begin(), frames.end(), known.frames.begin());
      },
      [&](stack_record& stack) {
        stack.depth = static_cast<std::uint16_t>(frames.size());
        stack.is_partial = is_partial ? 1 : 0;
        std::copy(frames.begin(), frames.end(), stack.frames.begin());
      });
}

// `text` must fit.
inline record_id intern_name(std::string_view text) noexcept {
  std::uint64_t hash = 0;
  for (const char letter : text) hash = mix(hash, static_cast<unsigned char>(letter));
  return file.intern<name_record>(
      hash, [&](const name_record& known) { return text_of(known.text) == text; },
      [&](name_record& record) { std::copy(text.begin(), text.end(), record.text.begin()); });
}

inline record_id intern_waiter(record_id lock, record_id stack, lock_mode mode) noexcept {
  return file.intern<waiter_record>(
      mix(mix(lock, stack), static_cast<std::uint64_t>(mode)),
      [&](const waiter_record& known) {
        return known.lock == lock && known.stack == stack && known.mode == mode;
      },
      [&](waiter_record& waiter) {
        waiter.lock = lock;
        waiter.stack = stack;
        waiter.mode = mode;
      });
}

// Conditions, semaphores and the like are often short-lived, and must leave room for the locks.
inline bool is_crowded(lock_kind kind) noexcept {
  const std::uint32_t quarters = kind <= lock_kind::spin_lock                      ? 3
                                 : is_contention(kind) || kind == lock_kind::futex ? 2
                                                                                   : 1;
  return file.used<lock_record>() * 4 >= file.capacity<lock_record>() * quarters;
}

// `weight` waits, each of `length` from the moment `start`.
struct wait_span {
  std::uint64_t start;
  std::uint64_t length;
  std::uint64_t weight;
};

template <class Scale>
void spread(std::array<std::uint64_t, Scale::size>& timeline, const wait_span& span) noexcept {
  std::uint64_t from = span.start - std::min(span.start, file.head().start);
  const std::uint64_t end = from + span.length;
  for (std::size_t bucket = Scale::bucket_of(from); from < end; ++bucket) {
    const std::uint64_t to =
        bucket + 1 < Scale::size ? std::min(end, Scale::start_of(bucket + 1)) : end;
    add(timeline[bucket], (to - from) * span.weight);
    from = to;
  }
}

// For a span that has just been added to the lock's totals.
inline void add_to_timeline(lock_record& lock, const wait_span& span) noexcept {
  constexpr std::uint64_t least = 1'000'000;
  const std::uint64_t time = load(lock.waits.time);
  const bool has_room = file.used<timeline_record>() < file.capacity<timeline_record>();
  // Without room, only the wait that passes the threshold asks, so that the loss is counted once.
  if (load(lock.timeline) == 0 && time >= least &&
      (has_room || time - span.length * span.weight < least)) {
    replace(lock.timeline, 0, file.create<timeline_record>([](timeline_record& /*empty*/) {}));
  }
  if (auto* timeline = file.find<timeline_record>(load(lock.timeline))) {
    spread<lock_time_scale>(timeline->time, span);
  }
}

}  // namespace spinpark::detail::profile
