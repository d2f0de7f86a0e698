// One wait for a lock, as tracers and the profile recorder see it.
//
// Each probe is a no-op instruction, with the lock's address and the nanoseconds waited so far. The
// time is the waiter's last reading of the clock, so no clock is read once it holds the lock.
#pragma once

#include <spinpark/detail/tracing/recording.hpp>

#if __has_include(<sys/sdt.h>) && !defined(_SDT_HAS_SEMAPHORES)
#include <sys/sdt.h>
#define SPINPARK_DETAIL_PROBE(name) STAP_PROBE2(spinpark, name, lock_, latest - start_)
#else
// A program that gives its own probes semaphores would have to define ours too.
#define SPINPARK_DETAIL_PROBE(name) static_cast<void>(lock_), static_cast<void>(start_)
#endif

namespace spinpark::inline SPINPARK_ABI::detail {

// The C API renames the namespace with a macro, which must not rename the probes' provider.
#pragma push_macro("spinpark")
#undef spinpark

class traced_wait {
 public:
  traced_wait(const wait_subject& subject, bool is_timed) noexcept
      : lock_(subject.lock), start_(latest) {
    SPINPARK_DETAIL_PROBE(contended);
    recorded_.begin(subject, start_, is_timed);
    // Or the recorder's work would count as the waiter's watch, and a hot lock would look cold.
    if (is_recording()) latest = now();
  }
  traced_wait(const traced_wait&) = delete;
  traced_wait& operator=(const traced_wait&) = delete;
  ~traced_wait() { recorded_.end(/*succeeded=*/false); }  // For a rule that throws.

  // Returns `sleep()`.
  template <class Sleep>
  auto park(Sleep sleep) {
    SPINPARK_DETAIL_PROBE(park);
    recorded_.will_park();
    const auto result = sleep();
    latest = now();
    SPINPARK_DETAIL_PROBE(wake);
    return result;
  }

  // Returns `taken`.
  bool end(bool taken) noexcept {
    if (taken) {
      SPINPARK_DETAIL_PROBE(acquired);
    } else {
      latest = now();
      SPINPARK_DETAIL_PROBE(timeout);
    }
    recorded_.end(taken, latest);
    return taken;
  }

  // The waiter keeps its readings of the clock here.
  nanoseconds latest = now();

 private:
  const void* lock_;
  nanoseconds start_;
  recorded_wait recorded_;
};

#pragma pop_macro("spinpark")

}  // namespace spinpark::inline SPINPARK_ABI::detail
