// How `spinpark compare` learns whether a program makes lock calls at all. For one run, every
// process leaves its calls to glibc and counts them in System V shared memory, which needs no
// descriptor, no file and no orderly exit.
#pragma once

#include <atomic>
#include <charconv>
#include <cstdint>
#include <string_view>

#include <spinpark/detail/platform.hpp>

namespace spinpark::census {

inline constexpr const char* variable = "SPINPARK_DETAIL_CENSUS";  // The segment's id.

struct tally {
  static constexpr std::uint64_t signature = 0x3173'7573'6e65'6373;

  void add_call(bool is_threaded) noexcept {
    // Beyond these the answer is plain, and the shared line would only slow the run.
    std::atomic<std::uint64_t>& calls = is_threaded ? threaded_calls : unthreaded_calls;
    if (calls.load(std::memory_order_relaxed) < (is_threaded ? most_threaded : most_unthreaded)) {
      calls.fetch_add(1, std::memory_order_relaxed);
    }
  }

  static constexpr std::uint64_t most_threaded = 1'000'000;
  static constexpr std::uint64_t most_unthreaded = 100'000'000;

  std::uint64_t mark = signature;  // A stale id must not have us write to another's segment.
  std::atomic<std::uint64_t> threaded_calls{0};
  std::atomic<std::uint64_t> unthreaded_calls{0};  // By processes that had made no thread.
};

// Null unless this process takes part.
inline constinit std::atomic<tally*> joined{nullptr};

// `id` is the variable's value, which is empty in any other run.
inline bool join(std::string_view id) noexcept {
  int segment = 0;
  if (id.empty() || std::from_chars(id.begin(), id.end(), segment).ec != std::errc{}) return false;
  const long address = detail::system_call(SYS_shmat, segment);
  if (address < 0 || reinterpret_cast<tally*>(address)->mark != tally::signature) return false;
  joined.store(reinterpret_cast<tally*>(address));
  return true;
}

// False, and nothing else, unless this process takes part.
inline bool note_call() noexcept {
  tally* const calls = joined.load(std::memory_order_relaxed);
  if (calls != nullptr) calls->add_call(!detail::is_single_threaded());
  return calls != nullptr;
}

}  // namespace spinpark::census
