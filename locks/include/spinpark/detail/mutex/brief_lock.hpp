#pragma once

#include <spinpark/detail/mutex/claim.hpp>
#include <spinpark/detail/process.hpp>

namespace spinpark::inline SPINPARK_ABI::detail {

// A mutex with no queue, for a few instructions of the scheduler's own bookkeeping. It is never
// held across a fiber switch, so it blocks the thread.
class brief_lock {
 public:
  void lock() noexcept {
    if (!take_mutex_word(word_, mutex_held)) lock_contended();
  }
  void unlock() noexcept { release_mutex_word(word_); }

 private:
  [[gnu::noinline]] void lock_contended() noexcept {
    constexpr int spins = 100;
    mutex_claim wanted(word_, /*tagged=*/false);
    for (int tries = 0; !wanted.try_take(); ++tries) {
      if (tries < spins && may_spin()) {
        pause_cpu();
      } else if (const auto expected = wanted.prepare_sleep(thread_asleep)) {
        futex_wait(word_, *expected);
        wanted.note_woken(thread_asleep);
      }
    }
  }

  futex_word word_{0};
};

}  // namespace spinpark::inline SPINPARK_ABI::detail
